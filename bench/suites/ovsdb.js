// cuckoo-ovsdb beside Debian's ovsdb-server, each a process on a Unix socket. Every work has a new server in each
// round.

import { existsSync } from 'node:fs';
import { openDatabase } from 'shared-cuckoo/ovsdb';
import { Sandbox } from '../../test/support/processes.js';
import { OURS } from '../measure.js';
import { resultOf } from '../ovsdb/connection.js';
import { ROWS, rowOf, scattered, writeDatabase } from '../ovsdb/data.js';
import { Figures, timed } from '../ovsdb/figures.js';
import { expectEqual, pipeline, REQUEST_WORKS, selectOne } from '../ovsdb/requests.js';
import { announcePeer, inSandbox, serveCopy, turns } from '../ovsdb/servers.js';
import { askSide, startMs, startSide, WHOLE_WORKS } from '../ovsdb/whole.js';

/** @typedef {import('../main.js').Context & { fileOf(rows: number): Promise<string>, figures: Figures }} Run */

/** Calls `use` with a new server on a copy of `file`, and then ends the server. */
const withServer = (name, file, use) =>
  inSandbox(async (sandbox) => use(await serveCopy(sandbox, name, 'server', file)));

/** Runs a work on each server in turn. @param {import('../ovsdb/requests.js').Work} work */
const onEachServer = (work) => async (/** @type {Run} */ run) => {
  const file = await run.fileOf(work.rows);
  for (const name of turns(run))
    await withServer(name, file, (server) => work.run(server, (what, unit, n) => run.figures.add(what, unit, name, n)));
};

/** A worker's read from shared memory, beside the same read from each server, one at a time. @param {Run} run */
async function embedded(run) {
  const add = (name, value) => run.figures.add('a worker’s embedded read by UUID', 'µs', name, value);
  const file = await run.fileOf(ROWS);
  const database = await openDatabase(run.heap, { schema: file });
  const reader = await startSide({ job: 'reads', handle: run.heap.handle });
  // The first answer is the reader's warm-up.
  await askSide(reader);
  for (let round = 0; round < run.serverRounds; round++) {
    const { answer, ms } = await askSide(reader);
    expectEqual(answer, ROWS, 'the number of rows');
    add(OURS, (1000 * ms) / ROWS);
  }
  await reader.terminate();
  await database.close();
  for (const name of turns(run)) {
    await withServer(name, file, async ({ connection }) => {
      const read = async (n) => expectEqual((await selectOne(connection, n)).name, rowOf(n).name, 'the row');
      add(name === OURS ? 'our socket' : name, await pipeline(10_000, (n) => read(scattered(n)), 1));
    });
  }
}

/** Our server alone, on ten times the rows, by the row. @param {Run} run */
async function million({ fileOf, figures, serverRounds }) {
  for (let round = 0; round < serverRounds; round++) {
    for (const [name, rows] of Object.entries({ [OURS]: 10 * ROWS, '100,000 rows': ROWS })) {
      const add = (work, unit, total) => figures.add(`1,000,000 rows: ${work}, by the row`, unit, name, total / rows);
      await withServer(OURS, await fileOf(rows), async (server) => {
        add('start', 'µs', 1000 * (await startMs(server)));
        add('resident memory', 'bytes', server.residentMiB() * 2 ** 20);
        const started = performance.now();
        const reply = await server.connection.callUnparsed('transact', [
          'Bench',
          { op: 'select', table: 'Row', where: [] },
        ]);
        add('all to one client', 'µs', 1000 * (performance.now() - started));
        add('compaction', 'µs', 1000 * (await timed(() => server.appctl('ovsdb-server/compact'))));
        expectEqual(resultOf(JSON.parse(reply.toString()))[0].rows.length, rows, 'the number of rows');
      });
    }
  }
}

/** By the name that `--work` takes. */
export const OVSDB_WORKS = {
  ...Object.fromEntries(
    Object.entries({ ...REQUEST_WORKS, ...WHOLE_WORKS }).map(([name, work]) => [name, onEachServer(work)]),
  ),
  embedded,
  million,
};

/** @param {import('../main.js').Context} context */
export async function* ovsdb(context) {
  await announcePeer();
  const files = new Sandbox();
  async function fileOf(rows) {
    const file = files.path(`${rows}.db`);
    if (!existsSync(file)) await writeDatabase(file, rows);
    return file;
  }
  try {
    for (const [name, work] of Object.entries(OVSDB_WORKS)) {
      if (!(context.works?.includes(name) ?? (name !== 'million' || context.full))) continue;
      const figures = new Figures();
      await work({ ...context, fileOf, figures });
      yield* figures.results.values();
    }
  } finally {
    await files.close();
  }
}
