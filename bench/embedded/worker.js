// A worker of the suite `embedded`, which runs one loop on one store for each message.

import { parentPort, workerData } from 'node:worker_threads';
import { SharedHeap } from 'shared-cuckoo';
import { attachOurs, attachSqlite, nameOf, ownerOf, ROWS, stateOf } from './stores.js';

const store = workerData.handle ? attachOurs(SharedHeap.attach(workerData.handle)) : attachSqlite(workerData.file);

/** Each has what makes a key of a row's number, and the loop, which returns how many rows were right. */
const LOOPS = {
  byName: [nameOf, (keys) => keys.reduce((right, name) => right + (store.byName(name).name === name), 0)],
  byOwner: [ownerOf, (keys) => keys.reduce((right, owner) => right + store.byOwner(owner).length, 0)],
  firstIn: [stateOf, (keys) => keys.reduce((right, state) => right + (store.firstIn(state).state === state), 0)],
  increment: [
    nameOf,
    async (keys, inFlight) => {
      const left = keys.values();
      const lane = async () => {
        for (const name of left) await store.increment(name);
      };
      await Promise.all(Array.from({ length: inFlight }, lane));
      return keys.length;
    },
  ],
};

parentPort.on('message', async ({ loop, count, rows = ROWS, inFlight = 1, durable = false }) => {
  const [keyOf, run] = LOOPS[loop];
  const keys = Array.from({ length: count }, () => keyOf(Math.floor(Math.random() * rows)));
  store.setDurable(durable);
  const start = process.hrtime.bigint();
  const answer = await run(keys, inFlight);
  parentPort.postMessage({ answer, start, end: process.hrtime.bigint() });
});
