// What goes on beside the benchmark's own thread.

import { setTimeout } from 'node:timers/promises';
import { parentPort, workerData } from 'node:worker_threads';
import { SharedHeap } from 'shared-cuckoo';
import { attachDatabase } from 'shared-cuckoo/ovsdb';
import { Connection } from './connection.js';
import { byUuid, ROWS, scattered, times, uuidOf } from './data.js';
import { changeOne } from './requests.js';

const JOBS = {
  /** Makes a small commit every 5 ms until told to stop, and gives the longest wait for one. */
  async commits({ address }) {
    const connection = await Connection.open(address);
    let [longest, isStopped] = [0, false];
    parentPort.once('message', () => {
      isStopped = true;
    });
    for (let n = -20; !isStopped; n++, await setTimeout(5)) {
      const start = performance.now();
      await changeOne(connection, { op: 'update', where: byUuid(7), row: { n: n - 100 } });
      if (n >= 0) longest = Math.max(longest, performance.now() - start);
      if (n === -1) parentPort.postMessage('started');
    }
    return longest;
  },

  /** Reads rows by UUID from shared memory, a view for each, whenever it is asked. */
  reads({ handle }) {
    const database = attachDatabase(SharedHeap.attach(handle), 'Bench');
    const uuids = times(ROWS, (n) => Buffer.from(uuidOf(scattered(n))).toString());
    parentPort.on('message', () => {
      const start = performance.now();
      let answer = 0;
      for (const uuid of uuids) answer += database.read((view) => view.table('Row').get(uuid)).options.size / 2;
      parentPort.postMessage({ answer, ms: performance.now() - start });
    });
    return 'started';
  },
};

parentPort.postMessage(await JOBS[workerData.job](workerData));
