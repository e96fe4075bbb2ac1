// A Map that one thread owns, and that this one asks by postMessage.

import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';

/** Requests in flight. One at a time would measure only the round trip. */
const WINDOW = 256;

if (!isMainThread) {
  const map = new Map(Array.from(workerData, (key, n) => [key, n]));
  parentPort.on('message', (key) => parentPort.postMessage(map.get(key)));
}

/** @param {Uint32Array} keys */
export function startOwner(keys) {
  const worker = new Worker(new URL(import.meta.url), { workerData: keys });
  return {
    close: () => worker.terminate(),
    /** @param {Uint32Array} wanted @returns {Promise<number>} */
    sum: (wanted) =>
      new Promise((resolve) => {
        let [sum, sent, answered] = [0, 0, 0];
        worker.removeAllListeners('message').on('message', (value) => {
          sum += value;
          if (sent < wanted.length) worker.postMessage(wanted[sent++]);
          if (++answered === wanted.length) resolve(sum);
        });
        while (sent < Math.min(WINDOW, wanted.length)) worker.postMessage(wanted[sent++]);
      }),
  };
}
