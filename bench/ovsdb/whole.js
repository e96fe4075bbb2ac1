// The works of the ovsdb suite that load, send or write a whole database.

import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { Connection, resultOf } from './connection.js';
import { ROWS, rowOf, times } from './data.js';
import { timed } from './figures.js';
import { expectEqual, selectOne } from './requests.js';

/** Starts one of the jobs of side.js on a thread, and resolves with the thread once the job is ready. */
export async function startSide(/** @type {object} */ workerData) {
  const side = new Worker(new URL('side.js', import.meta.url), { workerData });
  await once(side, 'message');
  return side;
}

/** Sends a thread of side.js a message, and resolves with its answer. */
export async function askSide(/** @type {Worker} */ side) {
  side.postMessage('now');
  return (await once(side, 'message'))[0];
}

/** The longest wait of a small commit while `work` runs. */
async function longestWait({ address }, work) {
  const side = await startSide({ job: 'commits', address });
  try {
    await work();
    return await askSide(side);
  } finally {
    await side.terminate();
  }
}

/** The milliseconds from starting the server's process until it has answered from the rows. */
export async function startMs({ connection, startedAt }) {
  expectEqual((await selectOne(connection, 0)).name, rowOf(0).name, 'the first row');
  return performance.now() - startedAt;
}

/** By the name that `--work` takes. @type {Record<string, import('./requests.js').Work>} */
export const WHOLE_WORKS = {
  start: {
    rows: ROWS,
    async run(server, add) {
      add('start with 100,000 rows', 'ms', await startMs(server));
      add('resident memory then', 'MiB', server.residentMiB());
    },
  },
  dump: {
    rows: ROWS,
    async run(server, add) {
      const clients = await Promise.all(times(10, () => Connection.open(server.address)));
      const replies = [];
      const ask = async (client) =>
        replies.push(await client.callUnparsed('monitor_cond', ['Bench', 0, { Row: [{}] }]));
      const wait = await longestWait(server, async () =>
        add('10 clients ask for 100,000 rows at once', 'ms', await timed(() => Promise.all(clients.map(ask)))),
      );
      add('a small commit’s worst wait meanwhile', 'ms', wait);
      for (const reply of replies)
        expectEqual(Object.keys(resultOf(JSON.parse(reply.toString())).Row).length, ROWS, 'the number of rows');
    },
  },
  compact: {
    rows: ROWS,
    async run(server, add) {
      const wait = await longestWait(server, () => server.appctl('ovsdb-server/compact'));
      add('a small commit’s worst wait during compaction', 'ms', wait);
    },
  },
};
