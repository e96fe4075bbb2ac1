// Tools for tests of how the database shares its thread and how much work it does. They count, and never time.

import { onTestFinished, vi } from 'vitest';
import { instances } from '../../dist/ovsdb/embedded/open-handle.js';
import { Request } from '../../dist/ovsdb/engine/request.js';
import { commit, items, remove } from './ovsdb.js';

/**
 * Until the test ends, `performance.now()` rises by this much at each call, and not otherwise. Long work reads the
 * clock between its steps, so a time slice becomes a fixed number of steps.
 */
export function useStepClock(milliseconds = 1) {
  let now = performance.now();
  performance.now = () => {
    now += milliseconds;
    return now;
  };
  onTestFinished(() => delete performance.now);
}

/** Returns a spy that counts the calls of a class's method until the test ends. */
export function spyOnMethod({ prototype }, name) {
  const spy = vi.spyOn(prototype, name);
  onTestFinished(() => spy.mockRestore());
  return spy;
}

/** Frees what only weak references hold. V8 keeps their targets until the current task has ended. */
export async function collectGarbage() {
  await new Promise(setImmediate);
  globalThis.gc();
}

/** Uses so many other large sets that the thread forgets its recent lists of chunks, and frees the unused chunks. */
export async function forgetChunks(database) {
  const words = new Set(Array.from({ length: 130 }, (_, n) => String(n)));
  await commit(
    database,
    items(70, () => ({ n: -1, words })),
  );
  await commit(database, remove([['n', '==', -1]]));
  await collectGarbage();
}

export const engineOf = (database) => instances.get(database).engine;

/**
 * Returns a client of the database's engine, as a function that submits a transaction and resolves with its results, or
 * with `undefined` if it is canceled. `method` may also be `readNow`.
 */
export function engineClient(database, limits = undefined, method = 'submit') {
  const client = { name: 'a test', limits, ownsLock: () => false };
  return (...operations) =>
    new Promise((resolve) => {
      const answer = (results) => resolve(results && JSON.parse(results));
      engineOf(database)[method](new Request(JSON.parse(JSON.stringify(operations.flat())), client, { answer }));
    });
}
