// Kills a server at random in the middle of commits and compactions, and checks what it has when it starts again.

import assert from 'node:assert/strict';
import { readdirSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { OURS, Sandbox } from './processes.js';

const [WRITERS, KEPT] = [4, 300];
const integer = { type: 'integer' };
const SCHEMA = {
  name: 'Kills',
  tables: {
    Writer: {
      indexes: [['id']],
      columns: { id: integer, count: integer, recent: { type: { key: 'integer', min: 0, max: 'unlimited' } } },
    },
    Entry: { indexes: [['writer', 'n']], columns: { writer: integer, n: integer, text: { type: 'string' } } },
  },
};

/** Each transaction counts itself in three ways, which agree only if it is whole. */
const transaction = (id, n, text, durable) => [
  { op: 'insert', table: 'Entry', row: { writer: id, n, text } },
  {
    op: 'delete',
    table: 'Entry',
    where: [
      ['writer', '==', id],
      ['n', '==', n - KEPT],
    ],
  },
  {
    op: 'mutate',
    table: 'Writer',
    where: [['id', '==', id]],
    mutations: [
      ['count', '+=', 1],
      ['recent', 'insert', n],
      ['recent', 'delete', n - KEPT],
    ],
  },
  { op: 'commit', durable },
];

/** Returns how many commits were acknowledged, and how many kills met a compaction. */
export async function killServers(kills, random) {
  const sandbox = new Sandbox();
  const acknowledged = Array(WRITERS).fill(0);
  let compacting = 0;
  try {
    writeFileSync(sandbox.path('schema'), JSON.stringify(SCHEMA));
    for (let round = 0; round <= kills; round++) {
      const server = await sandbox.serve(OURS, 'db', ['--create-from=schema', `--threads=${random(2)}`, 'db']);
      const transact = async (...operations) => {
        const results = await server.client.call('transact', 'Kills', ...operations);
        assert(!results.some((result) => result?.error), JSON.stringify(results));
        return results;
      };
      if (round === 0) await transact(...acknowledged.map((_, id) => ({ op: 'insert', table: 'Writer', row: { id } })));
      const [writers, entries] = await transact(
        { op: 'select', table: 'Writer', where: [], sort: ['id'] },
        { op: 'select', table: 'Entry', where: [], columns: ['writer', 'n'], sort: ['n'] },
      );
      for (const { id, count, recent } of writers.rows) {
        assert(
          count === acknowledged[id] || count === acknowledged[id] + 1,
          `writer ${id} has ${count} of ${acknowledged[id]}`,
        );
        const expected = Array.from({ length: Math.min(count, KEPT) }, (_, n) => Math.max(0, count - KEPT) + n);
        assert.deepEqual(recent[1] ?? [recent], expected);
        assert.deepEqual(
          entries.rows.filter(({ writer }) => writer === id).map(({ n }) => n),
          expected,
        );
        acknowledged[id] = count;
      }
      if (round === kills) break;
      const forever = async (step) => {
        for (;;) await step();
      };
      const work = Promise.allSettled([
        forever(() => server.appctl('ovsdb-server/compact')),
        ...acknowledged.map((_, id) =>
          forever(async () => {
            await transact(...transaction(id, acknowledged[id], 'x'.repeat(random(2000)), random(20) === 0));
            acknowledged[id]++;
          }),
        ),
      ]);
      await sleep(random(160));
      assert.equal(await server.stop('SIGKILL'), 'SIGKILL');
      for (const { reason } of await work) assert.match(reason.message, /has closed|ECONN|ENOENT/);
      if (readdirSync(sandbox.folder).includes('db.tmp')) compacting++;
    }
    return { commits: acknowledged.reduce((a, b) => a + b), compacting };
  } finally {
    await sandbox.close();
  }
}
