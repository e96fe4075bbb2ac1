// The database in a program's workers, beside SQLite through better-sqlite3.

import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { Sandbox } from '../../test/support/processes.js';
import { compare, OURS } from '../measure.js';
import { inUnit } from '../ovsdb/figures.js';

const WORKERS = 4;

/** Each has its name, the number of workers, and what to tell each of them. */
const WORKS = [
  ['read a row by a unique index', 1, { loop: 'byName', count: 100_000 }],
  ['read 10 rows by a secondary index', 1, { loop: 'byOwner', count: 20_000 }],
  ['read the first of 50,000 by a secondary index', 1, { loop: 'firstIn', count: 100_000 }],
  ['read, modify and write: one worker', 1, { loop: 'increment', count: 8000 }],
  ['the same, with 64 in flight', 1, { loop: 'increment', count: 8000, inFlight: 64 }],
  ['read, modify and write: four workers', 4, { loop: 'increment', count: 2000 }],
  ['the same, all on one row', 4, { loop: 'increment', count: 2000, rows: 1 }],
  ['durably: one worker', 1, { loop: 'increment', count: 500, durable: true }],
  ['durably, with 64 in flight', 1, { loop: 'increment', count: 1000, inFlight: 64, durable: true }],
  ['durably: four workers', 4, { loop: 'increment', count: 250, durable: true }],
];

/** Times the workers from the first start to the last end. */
async function run(workers, message) {
  const replies = workers.map((worker) => {
    worker.postMessage(message);
    return once(worker, 'message');
  });
  const results = (await Promise.all(replies)).flat();
  const times = (name) => results.map((result) => Number(result[name] - results[0].start) / 1e6);
  return {
    answer: results.reduce((sum, { answer }) => sum + answer, 0),
    ms: Math.max(...times('end')) - Math.min(...times('start')),
  };
}

/** @param {import('../main.js').Context} context */
export async function* embedded({ heap, rounds }) {
  // It is imported here so that the other suites do not need better-sqlite3, which may have to be compiled.
  const { createOurs, createSqlite, ROWS_PER_OWNER } = await import('../embedded/stores.js');
  const sandbox = new Sandbox();
  const [ours, sqlite] = [await createOurs(heap, sandbox.path('ours.db')), createSqlite(sandbox.path('sqlite.db'))];
  const start = (workerData) =>
    Array.from(
      { length: WORKERS },
      () => new Worker(new URL('../embedded/worker.js', import.meta.url), { workerData }),
    );
  const pools = {
    [OURS]: start({ handle: heap.handle }),
    'better-sqlite3': start({ file: sandbox.path('sqlite.db') }),
  };
  let increments = 0;
  try {
    for (const [work, workers, message] of WORKS) {
      const ops = workers * message.count;
      const expected = ops * (message.loop === 'byOwner' ? ROWS_PER_OWNER : 1);
      const contenders = Object.entries(pools).map(([name, pool]) => [
        name,
        { run: () => run(pool.slice(0, workers), message) },
      ]);
      const result = await compare({ work, ops, rounds, expected }, Object.fromEntries(contenders));
      if (message.loop === 'increment') increments += ops * (result.samples[OURS].length + 1);
      yield inUnit(result, 'µs');
    }
    const sums = [
      ours.read((view) => [...view.table('Job')].reduce((sum, { n }) => sum + n, 0)),
      sqlite.prepare('SELECT sum(n) FROM job').pluck().get(),
    ];
    if (sums.some((sum) => sum !== increments)) throw new Error(`${increments} increments have added up to ${sums}`);
  } finally {
    await Promise.all(Object.values(pools).flatMap((pool) => pool.map((worker) => worker.terminate())));
    sqlite.close();
    await ours.close();
    await sandbox.close();
  }
}
