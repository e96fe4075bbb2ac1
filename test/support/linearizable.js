// Is a history of calls on one key linearizable? A search in the manner of Wing and Gong: pick any
// call that no other pending call finished before, check its result against a sequential key, and go on.

/** What each method does to a key's value: `[result, next value]`. */
export const SEQUENTIAL = {
  get: (value) => [value, value],
  has: (value) => [value !== undefined, value],
  set: (_, a) => [undefined, a],
  delete: (value) => [value !== undefined, undefined],
  take: (value) => [value, undefined],
  setIfAbsent: (value, a) => [value === undefined, value ?? a],
  getOrInsert: (value, a) => [value ?? a, value ?? a],
  getOrInsertComputed: (value, a) => [value ?? a, value ?? a],
  add: (value, a) => [(value ?? 0) + a, (value ?? 0) + a],
  compareAndSet: (value, a, b) => (value === a ? [true, b] : [false, value]),
  update: (value, a) => (value === a ? [undefined, undefined] : [(value ?? 0) + a, (value ?? 0) + a]),
};

/** `threads` has each thread's calls in order: `{ method, a, b, result, start, end }`. */
export function isLinearizable(threads) {
  const seen = new Set();
  const stack = [[threads.map(() => 0), undefined]];
  while (stack.length > 0) {
    const [done, value] = stack.pop();
    const pending = done.map((count, thread) => threads[thread][count]);
    const firstEnd = Math.min(...pending.map((call) => call?.end ?? Number.POSITIVE_INFINITY));
    if (firstEnd === Number.POSITIVE_INFINITY) return true;
    for (const [thread, call] of pending.entries()) {
      if (!call || call.start > firstEnd) continue;
      const [result, next] = SEQUENTIAL[call.method](value, call.a, call.b);
      if (result !== call.result) continue;
      const after = done.with(thread, done[thread] + 1);
      const state = `${after} ${next}`;
      if (seen.size < seen.add(state).size) stack.push([after, next]);
    }
  }
  return false;
}
