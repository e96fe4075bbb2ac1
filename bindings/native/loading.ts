// Keeps `worker.terminate()` from running while a worker loads koffi, the native addon for calling C. koffi aborts the
// whole process if its worker is terminated at that moment. Both take one lock, which is shared by the first thread to
// import this file and all workers that descend from it.

import { getEnvironmentData, isMainThread, setEnvironmentData, Worker } from 'node:worker_threads';

/** The key under which workers inherit the lock. Other copies and versions of the package use the same key. */
const KEY = 'shared-cuckoo:loading-addon';
const IS_GUARDED = Symbol.for(KEY);
/** Loading takes a few milliseconds. A holder that takes this long is presumed stopped, and loses the lock. */
const TAKEOVER_MS = 2000;

/** Word 0 is the lock: 0 if free, and otherwise the holder's acquisition number. Word 1 counts the acquisitions. */
const words = (getEnvironmentData(KEY) as Int32Array | undefined) ?? new Int32Array(new SharedArrayBuffer(8));
setEnvironmentData(KEY, words);

/** Blocks until this thread has the lock, and returns the function that releases it. */
function lock(): () => void {
  // The number is odd, so it is never 0, even when the counter wraps.
  const acquisition = Atomics.add(words, 1, 2) | 1;
  for (let expected = 0; ; ) {
    const holder = Atomics.compareExchange(words, 0, expected, acquisition);
    if (holder === expected) break;
    expected = holder !== 0 && Atomics.wait(words, 0, holder, TAKEOVER_MS) === 'timed-out' ? holder : 0;
  }
  return () => {
    Atomics.compareExchange(words, 0, acquisition, 0);
    Atomics.notify(words, 0);
  };
}

/**
 * Call this before loading koffi and declaring its functions, and call the returned function afterwards. The main
 * thread cannot be terminated, and takes no lock.
 */
export const holdOffTermination = (): (() => void) => (isMainThread ? () => {} : lock());

if (!(IS_GUARDED in Worker.prototype)) {
  const { terminate } = Worker.prototype;
  Reflect.defineProperty(Worker.prototype, IS_GUARDED, { value: true });
  Reflect.set(Worker.prototype, 'terminate', function (this: Worker, ...args: []): Promise<number> {
    const unlock = lock();
    try {
      return terminate.apply(this, args);
    } finally {
      unlock();
    }
  });
}
