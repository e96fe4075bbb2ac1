// The assertions and test hooks of the checked build.

import { Invariant } from '../invariants';
import { broken, step } from './host';

export const CHECKED: bool = ASC_CHECKED !== 0;

/** Hooks that compile to nothing in the release build. */
export class Check {
  @inline static that(holds: bool, invariant: Invariant, address: usize): void {
    if (CHECKED && !holds) broken(invariant, address);
  }

  /** A point at which tests run other threads, or kill this one. */
  @inline static step(address: usize): void {
    if (CHECKED) step(address);
  }
}
