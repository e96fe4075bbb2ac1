// What the core imports; assembly/sync/host.ts declares it.

import { HashMode } from '../../../assembly/abi.js';
import type { Invariant } from '../../../assembly/invariants.js';
import { expiryTime } from '../scheduling/expiry-clock.js';
import { realTime } from '../scheduling/timers.js';

export function random64(): bigint {
  try {
    return crypto.getRandomValues(new BigUint64Array(1))[0];
  } catch {
    // workerd has no secure randomness outside a request.
    const half = (): bigint => BigInt(Math.floor(Math.random() * 2 ** 32));
    return (half() << 32n) | half();
  }
}

/** How tests steer the core. Only the seed matters to the release build. */
export const probes = {
  seed: random64,
  /** For maps that are created from now on. */
  hashMode: HashMode.Seeded,
  /** Called before each ordered access to shared memory. */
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
  reached: (block: number): boolean => probes.reached.size < probes.reached.add(block).size,
  broken(invariant: Invariant, address: number): never {
    throw new Error(
      `shared-cuckoo: the invariant ${probes.invariants[invariant] ?? invariant} is broken at 0x${(address >>> 0).toString(16)}`,
    );
  },
};
