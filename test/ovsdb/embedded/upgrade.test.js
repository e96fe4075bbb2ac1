// Opening a file that has another schema than the program's.

import { readFileSync } from 'node:fs';
import { defineSchema } from 'shared-cuckoo/ovsdb';
import { expect, test } from 'vitest';
import { many, newSandbox, open, ref } from '../../support/ovsdb.js';

const jobs = (version, columns, more) => ({
  name: 'Queue',
  version,
  tables: { Job: { isRoot: true, indexes: [['name']], columns: { name: { type: 'string' }, ...columns } }, ...more },
});
const OLD = jobs('1.9.0', { done: { type: 'boolean' }, cost: { type: 'string' }, owner: { type: 'string' } });
const NEW = defineSchema(
  jobs(
    '1.10.0',
    {
      state: { type: { key: { type: 'string', enum: ['set', ['ready', 'done']] } }, mutable: false },
      cost: { type: 'integer' },
      owners: many(ref('Owner')),
    },
    { Owner: { indexes: [['name']], columns: { name: { type: 'string' } } } },
  ),
);

async function oldFile() {
  const file = newSandbox().path('db');
  const database = await open({ file, schema: OLD });
  await database.transaction((tx) => {
    for (const n of [1, 2, 3])
      tx.table('Job').insert({ name: `j${n}`, done: n > 2, cost: `${n}0`, owner: `o${n % 2}` });
  });
  await database.close();
  return file;
}

function upgrade(old, tx) {
  for (const { name, done, cost, owner } of old.table('Job')) {
    const [{ _uuid }] = tx.table('Job').find({ name });
    const id = tx.table('Owner').find({ name: owner })[0]?._uuid ?? tx.table('Owner').insert({ name: owner });
    tx.table('Job').update(_uuid, { state: done ? 'done' : 'ready', cost: Number(cost), owners: [id] });
  }
}

test('an upgrade converts the file and changes its rows, once', async () => {
  const file = await oldFile();
  const seen = [];
  for (const _ of [1, 2]) {
    const database = await open({
      file,
      schema: NEW,
      secondaryIndexes: { Job: [['state']] },
      upgrade(old, tx) {
        seen.push([old.version, tx.table('Job').size]);
        upgrade(old, tx);
      },
    });
    const costs = database.read((view) => view.table('Job').find({ state: 'ready' })).map(({ cost }) => cost);
    expect([database.schema.version, costs.sort(), database.read((view) => view.table('Owner').size)]).toEqual([
      '1.10.0',
      [10, 20],
      2,
    ]);
    await database.close();
  }
  expect(seen).toEqual([['1.9.0', 3]]);
});

const each = (columns) => (old, tx) => {
  for (const { _uuid } of old.table('Job')) tx.table('Job').update(_uuid, columns);
};

test.each([
  ['throws', { upgrade: (old, tx) => [upgrade(old, tx), old.table('Nothing')] }, 'no table "Nothing"'],
  ['is asynchronous', { upgrade: async (old, tx) => upgrade(old, tx) }, 'returned a promise'],
  [
    'leaves a value that does not fit',
    { upgrade: each({ state: 'done' }) },
    /must replace a value: table Job, row .* column cost/,
  ],
  ['leaves a forbidden default', { upgrade: each({ cost: 1 }) }, /must set a column .* column state/],
  [
    'reads a value that does not fit',
    { upgrade: (_, tx) => Array.from(tx.table('Job'), (row) => ({ ...row })) },
    /from the old rows.*column cost/,
  ],
  ['makes duplicates', { upgrade: each({ state: 'done', cost: 1, name: 'same' }) }, 'identical values'],
  ['is missing', {}, /has version 1.9.0, and the schema has version 1.10.0.*upgrade/],
  ['would go back', { upgrade, schema: defineSchema({ ...OLD, version: '1.8.0' }) }, 'newer'],
  ['has no new version', { upgrade, schema: defineSchema({ ...NEW, version: '1.9.0' }) }, "Raise the schema's version"],
  ['is for another database', { upgrade, schema: { ...NEW, name: 'Other' } }, 'named Queue'],
])('if the upgrade %s, the file is refused, unchanged and free', async (_, options, message) => {
  const file = await oldFile();
  const before = readFileSync(file);
  await expect(open({ file, schema: NEW, ...options })).rejects.toThrow(message);
  expect(readFileSync(file)).toEqual(before);
  expect((await open({ file, schema: defineSchema({ ...OLD, cksum: '1 2' }) })).schema.version).toBe('1.9.0');
});

test('with a schema that is not defined, a file keeps its own unless there is an upgrade', async () => {
  const file = await oldFile();
  const kept = await open({ file, schema: { ...NEW } });
  expect(kept.schema.version).toBe('1.9.0');
  await kept.close();
  expect((await open({ file, schema: { ...NEW }, upgrade })).schema.version).toBe('1.10.0');
});
