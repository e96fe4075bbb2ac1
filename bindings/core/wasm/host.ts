// The JavaScript functions that the core imports, which assembly/sync/host.ts declares, and the hooks for tests.

import { HashMode } from '../../../assembly/abi.js';
import type { Invariant } from '../../../assembly/invariants.js';
import { expiryTime } from '../scheduling/expiry-clock.js';
import { realTime } from '../scheduling/timers.js';

/** 64 random bits, for hash seeds and heap ids. */
export function random64(): bigint {
  try {
    return crypto.getRandomValues(new BigUint64Array(1))[0];
  } catch {
    // workerd refuses secure randomness outside a request, with a plain `Error` that has no code to test. So any error
    // falls back on `Math.random`.
    const half = (): bigint => BigInt(Math.floor(Math.random() * 2 ** 32));
    return (half() << 32n) | half();
  }
}

/** Hooks by which tests steer the core. The release build is affected only by `seed`. */
export const probes = {
  seed: random64,
  /** The hash function for maps that are created from now on. */
  hashMode: HashMode.Seeded,
  /** The checked build calls this before each ordered access to shared memory. */
  step: undefined as ((address: number) => void) | undefined,
  /** The blocks that the running verifier has seen. */
  reached: new Set<number>(),
  /** The invariants' names, once the checked entry has been imported. */
  invariants: {} as Record<number, string>,
};

export const host = {
  now: realTime,
  expiryTime,
  step: (address: number): void => probes.step?.(address),
  /** Notes a block for the verifier, and returns true if it had not been seen before. */
  reached: (block: number): boolean => probes.reached.size < probes.reached.add(block).size,
  broken(invariant: Invariant, address: number): never {
    throw new Error(
      `shared-cuckoo: the invariant ${probes.invariants[invariant] ?? invariant} is broken at 0x${(address >>> 0).toString(16)}`,
    );
  },
};
