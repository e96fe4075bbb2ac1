// koffi aborts the whole process if a worker is terminated while it loads the addon. So one lock keeps loading and
// `worker.terminate()` apart, among the threads that descend from one that has imported this.

import { getEnvironmentData, isMainThread, setEnvironmentData, Worker } from 'node:worker_threads';

/** Other copies and versions of the package use it too. */
const KEY = 'shared-cuckoo:loading-addon';
const IS_GUARDED = Symbol.for(KEY);
/** Loading takes some milliseconds. A holder that takes this long has been stopped some other way. */
const TAKEOVER_MS = 2000;

/** 0, or the number of the acquisition that holds the lock; and the last such number. */
const words = (getEnvironmentData(KEY) as Int32Array | undefined) ?? new Int32Array(new SharedArrayBuffer(8));
setEnvironmentData(KEY, words);

/** Returns what unlocks. */
function lock(): () => void {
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

/** Call before loading koffi and declaring its functions, and call the result afterwards. */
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
