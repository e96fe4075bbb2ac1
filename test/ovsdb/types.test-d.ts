// The types that a defined schema gives, mistakes included. Nothing here runs.

import type { SharedHeap } from 'shared-cuckoo';
import {
  attachDatabase,
  connect,
  type Database,
  defineSchema,
  type OpenDatabase,
  openDatabase,
  type PlainRow,
  type Row,
  serveOvsdb,
  type TransactionOf,
  type Update,
  type View,
} from 'shared-cuckoo/ovsdb';
import { expectTypeOf, test } from 'vitest';

declare const heap: SharedHeap;
const schema = defineSchema({
  name: 'Queue',
  tables: {
    Job: {
      columns: {
        state: { type: { key: { type: 'string', enum: ['set', ['ready', 'running']] } } },
        tags: { type: { key: 'string', min: 0, max: 'unlimited' } },
        pair: { type: { key: 'real', min: 0, max: 2 } },
        tries: { type: 'integer' },
        big: { type: { key: { type: 'integer', maxInteger: 9223372036854775807n } } },
        owner: { type: { key: { type: 'uuid', refTable: 'Owner' }, min: 0, max: 1 } },
        costs: { type: { key: 'string', value: { type: 'integer', enum: ['set', [1, 2]] }, min: 0, max: 1 } },
        urgent: { type: 'boolean', mutable: false },
      },
    },
    Owner: { columns: { kind: { type: { key: { type: 'string', enum: 'person' }, min: 0 } } } },
  },
});
type Job = Row<typeof schema, 'Job'>;
const db = attachDatabase(heap, schema);

test('a row has the types of its columns', () => {
  expectTypeOf<Job>().toEqualTypeOf<{
    _uuid: string;
    _version: string;
    state: 'ready' | 'running';
    tags: string[];
    pair: number[];
    tries: number;
    big: number | bigint;
    owner: string | undefined;
    costs: Map<string, 1 | 2>;
    urgent: boolean;
  }>();
  expectTypeOf<Row<typeof schema, 'Owner'>['kind']>().toEqualTypeOf<'person' | undefined>();
  expectTypeOf(db.read((view) => view.table('Job').find({ owner: undefined }, { limit: 1 }))).toEqualTypeOf<Job[]>();
  expectTypeOf(db.transaction((tx) => tx.table('Job').get(''))).toEqualTypeOf<Promise<Job | undefined>>();
});

test('rows are written as they are read, and mistakes do not compile', () =>
  (tx: TransactionOf<typeof schema>, job: Job) => {
    const jobs = tx.table('Job');
    jobs.insert(job);
    jobs.insert({ state: 'ready', tags: new Set(['a']), tries: 1n, pair: undefined });
    jobs.update(job._uuid, job);
    jobs.update(job._uuid, { ...job, tries: job.tries + 1, owner: undefined });
    // @ts-expect-error There is no such table.
    tx.table('Jobs');
    // @ts-expect-error The default state is not in the enum.
    jobs.insert({ tags: [] });
    // @ts-expect-error That is not in the enum.
    jobs.update('', { state: 'redy' });
    // @ts-expect-error There is no such column.
    jobs.update('', { stat: 'ready' });
    // @ts-expect-error The column is immutable.
    jobs.update('', { urgent: true });
    // @ts-expect-error A set is not a string.
    jobs.find({ tags: 'a' });
    // @ts-expect-error The map's values are an enum.
    jobs.update('', { costs: new Map([['a', 3]]) });
    // @ts-expect-error A view cannot write.
    db.read((view) => view.table('Job').delete(''));
  });

test('a monitor’s rows have the columns that it names', async () => {
  const updates = db.monitor({
    Job: {
      columns: ['state'],
      where: [
        ['tries', '>', 1],
        ['owner', '==', ['uuid', '']],
      ],
    },
    Owner: {},
  });
  for await (const { Job, Owner } of updates) {
    expectTypeOf(Job?.x.new).toEqualTypeOf<{ _uuid: string; state: 'ready' | 'running' } | undefined>();
    expectTypeOf(Owner?.x.old).toEqualTypeOf<Row<typeof schema, 'Owner'> | undefined>();
  }
  // @ts-expect-error There is no such table.
  db.monitor({ Job: {}, Jobs: {} });
  // @ts-expect-error There is no such member.
  db.monitor({ Job: { columns: ['state'], wher: [] } });
  // @ts-expect-error There is no such column.
  db.monitor({ Job: { columns: ['stat'] } });
  // @ts-expect-error Strings have no order.
  db.monitor({ Job: { where: [['state', '<', 'ready']] } });
});

test('the options are typed', async () => {
  const opened = await openDatabase(heap, {
    schema,
    secondaryIndexes: { Job: [['state', 'tries']] },
    upgrade(old, tx) {
      for (const row of old.table<{ _uuid: string; hot: boolean }>('Job'))
        tx.table('Job').update(row._uuid, { urgent: row.hot });
      // @ts-expect-error There is no such table.
      tx.table('Old');
    },
  });
  expectTypeOf(opened).toExtend<OpenDatabase<typeof schema>>();
  serveOvsdb(heap, { databases: [opened], remotes: [] });
  const untyped: [Database, OpenDatabase] = [opened, opened];
  // A copy is not checked against the stored schema, and so gives no types.
  expectTypeOf((await openDatabase(heap, { schema: { ...schema } })).read((view) => view)).toEqualTypeOf(
    untyped[0].read((view) => view),
  );
  // @ts-expect-error There is no such column.
  openDatabase(heap, { schema, secondaryIndexes: { Job: [['stat']] } });
  // @ts-expect-error There is no such type.
  defineSchema({ name: 'A', tables: { T: { columns: { c: { type: 'text' } } } } });
});

test('a copy has the tables and columns that it asks for', async () => {
  expectTypeOf(await connect(heap, 'unix:x', { schema })).toEqualTypeOf<Database<typeof schema>>();
  const part = await connect(heap, ['unix:x'], { schema, tables: { Job: { columns: ['tries'] } } });
  expectTypeOf(part.read((view) => [...view.table('Job')])).toEqualTypeOf<
    { _uuid: string; _version: string; tries: number }[]
  >();
  // @ts-expect-error That table is not copied.
  part.read((view) => view.table('Owner'));
  const tested = await connect(heap, 'unix:x', {
    schema,
    tables: { Job: { columns: ['urgent'], where: [['tries', '>', 0]] } },
  });
  tested.transaction((tx) => tx.table('Job').update('', { tries: 1 }));
  const one = await connect(heap, 'unix:x', { schema, tables: { Job: {} } });
  // @ts-expect-error That table is not copied.
  one.read((view) => view.table('Owner'));
  // @ts-expect-error There is no such table.
  connect(heap, 'unix:x', { schema, tables: { Job: {}, Jobs: {} } });
  const untyped = await connect(heap, 'unix:x', { name: 'Queue', tables: { Any: { columns: ['thing'] } } });
  expectTypeOf(untyped.read((view) => [...view.table('Any')])).toEqualTypeOf<PlainRow[]>();
});

test('without a defined schema, nothing is typed', async () => {
  const plain = { name: 'Queue', tables: { Job: { columns: { c: { type: 'string' } } } } } as const;
  const options = { schema: JSON.parse('{}'), secondaryIndexes: { A: [['b']] } };
  const handles = [
    await openDatabase(heap, { schema: plain }),
    await openDatabase(heap, { file: 'x' }),
    await openDatabase(heap, options),
  ] as const;
  expectTypeOf(handles[0].read((view) => view)).toEqualTypeOf<View>();
  expectTypeOf(handles[1].read((view) => view.table<{ c: 1 }>('Any').find({ c: 1 }))).toEqualTypeOf<{ c: 1 }[]>();
  expectTypeOf(handles[2].monitor({ Any: { where: [1] } })).toEqualTypeOf<AsyncIterableIterator<Update>>();
  const all: Database[] = [...handles, db, attachDatabase(heap, 'Queue')];
  expectTypeOf(await all[0].transaction((tx) => tx.table('Any').insert({ any: 1 }))).toEqualTypeOf<string>();
});

test('a handle’s type can be taken from `openDatabase` itself', async () => {
  let handle: Awaited<ReturnType<typeof openDatabase>> = await openDatabase(heap, { file: 'x' });
  handle = await openDatabase(heap, { schema: { name: 'Plain' } });
  let inferred = await openDatabase(heap, { schema: '{}' });
  const annotated: OpenDatabase = handle;
  inferred = annotated;
  handle = inferred;
  expectTypeOf(handle.read((view) => view)).toEqualTypeOf<View>();
});
