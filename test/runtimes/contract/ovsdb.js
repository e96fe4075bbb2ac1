// The database without a file, which needs nothing of Node.

import { attachDatabase, openDatabase } from 'shared-cuckoo/ovsdb';
import { same } from './check.js';

const schema = { name: 'Tally', tables: { Row: { indexes: [['n']], columns: { n: { type: 'integer' } } } } };
const insert = (n) => ({ op: 'insert', table: 'Row', row: { n } });

export async function databaseOnOneThread({ heap }) {
  const database = await openDatabase(heap, { schema });
  const updates = database.monitor({ Row: {} });
  await updates.next();
  await database.transact([insert(2n ** 62n + 1n)]);
  same(String(Object.values((await updates.next()).value.Row)[0].new.n), '4611686018427387905');
  await database.close();
}

/** Takes the next number, which the index grants only once. */
export async function takeNumbers(heap, count) {
  const database = attachDatabase(heap, 'Tally');
  for (let taken = 0; taken < count; ) {
    const results = await database.transact([insert(database.read((view) => view.table('Row').size))]);
    if (results.length === 1) taken++;
  }
}

export async function databaseOnAllThreads({ heap, together }) {
  const database = await openDatabase(heap, { schema });
  const threads = await together('takeNumbers', 30);
  same(
    database.read((view) => Math.max(...Array.from(view.table('Row'), ({ n }) => n)) + 1),
    threads * 30,
  );
  await database.close();
}
