import { SharedHeap } from 'shared-cuckoo';
import { checkedModule, verify } from 'shared-cuckoo/checked';
import { expect, onTestFinished } from 'vitest';
import { probes } from '../../dist/bindings/core/wasm/host.js';
import { randomInts, seed } from './random.js';

export const BUILDS = ['release', 'checked'];
export const HASHES = ['seeded', 'identity', 'constant'];

/** A heap that is detached after the test. Its maps' hash seeds follow from the run's seed. */
export function newHeap(build = 'release', options = {}) {
  const heap = SharedHeap.create({
    maxThreads: 16,
    ...options,
    module: build === 'checked' ? checkedModule : undefined,
  });
  const random = randomInts(seed);
  probes.seed = () => (BigInt(random()) << 32n) | BigInt(random());
  onTestFinished(() => heap.detach());
  return heap;
}

/** Creates an object in a checked heap under one of `HASHES`. */
export function withHash(hash, create) {
  probes.hashMode = HASHES.indexOf(hash);
  try {
    return create();
  } finally {
    probes.hashMode = 0;
  }
}

export function expectSound(heap, build = 'checked') {
  if (build === 'checked') expect(verify(heap)).toEqual({ leakedBytes: 0 });
}

/** What is in use and not merely waiting to be freed. */
export function liveBytes(heap) {
  const { usedBytes, retiredBytes } = heap.stats();
  return usedBytes - retiredBytes;
}

/** The error that `action` throws. */
export function thrownBy(action) {
  try {
    action();
  } catch (error) {
    return error;
  }
  throw new Error('Expected an error, and none was thrown');
}

export const codeOf = (action) => thrownBy(action).code;
