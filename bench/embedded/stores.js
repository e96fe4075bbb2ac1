// One table of jobs in our database and in SQLite, behind the same few calls.

import { attachDatabase, defineSchema, openDatabase } from 'shared-cuckoo/ovsdb';
import { openSqlite } from '../peers/sqlite.js';

export const ROWS = 100_000;
export const ROWS_PER_OWNER = 10;

const string = { type: 'string' };
const schema = defineSchema({
  name: 'Jobs',
  tables: {
    Job: {
      indexes: [['name']],
      columns: { name: string, owner: string, state: string, text: string, n: { type: 'integer' } },
    },
  },
});

export const nameOf = (number) => `job-${number}`;
export const ownerOf = (number) => `owner-${number % (ROWS / ROWS_PER_OWNER)}`;
export const stateOf = (number) => ['ready', 'running'][number % 2];
const rowOf = (number) => ({
  name: nameOf(number),
  owner: ownerOf(number),
  state: stateOf(number),
  text: `resize the image ${number} to each of the usual sizes`,
  n: 0,
});

export async function createOurs(heap, file) {
  const database = await openDatabase(heap, { file, schema, secondaryIndexes: { Job: [['owner'], ['state']] } });
  await database.transaction((tx) => {
    for (let number = 0; number < ROWS; number++) tx.table('Job').insert(rowOf(number));
  });
  await database.compact();
  return database;
}

export function createSqlite(file) {
  const database = openSqlite(file);
  database.exec(`CREATE TABLE job (id INTEGER PRIMARY KEY, name TEXT UNIQUE, owner TEXT, state TEXT, text TEXT, n INTEGER);
    CREATE INDEX by_owner ON job (owner); CREATE INDEX by_state ON job (state)`);
  const insert = database.prepare(
    'INSERT INTO job (name, owner, state, text, n) VALUES (@name, @owner, @state, @text, @n)',
  );
  database.transaction(() => {
    for (let number = 0; number < ROWS; number++) insert.run(rowOf(number));
  })();
  database.pragma('wal_checkpoint(TRUNCATE)');
  return database;
}

export function attachOurs(heap) {
  const database = attachDatabase(heap, schema);
  let durable = false;
  return {
    byName: (name) => database.read((view) => view.table('Job').find({ name })[0]),
    byOwner: (owner) => database.read((view) => view.table('Job').find({ owner })),
    firstIn: (state) => database.read((view) => view.table('Job').find({ state }, { limit: 1 })[0]),
    increment: (name) =>
      database.transaction(
        (tx) => {
          const [{ _uuid, n }] = tx.table('Job').find({ name });
          tx.table('Job').update(_uuid, { n: n + 1 });
        },
        { durable },
      ),
    setDurable(value) {
      durable = value;
    },
  };
}

export function attachSqlite(file) {
  const database = openSqlite(file);
  const [byName, byOwner, firstIn] = ['name = ?', 'owner = ?', 'state = ? LIMIT 1'].map((where) =>
    database.prepare(`SELECT * FROM job WHERE ${where}`),
  );
  const update = database.prepare('UPDATE job SET n = ? WHERE id = ?');
  return {
    byName: (name) => byName.get(name),
    byOwner: (owner) => byOwner.all(owner),
    firstIn: (state) => firstIn.get(state),
    increment: database.transaction((name) => {
      const { id, n } = byName.get(name);
      update.run(n + 1, id);
    }).immediate,
    setDurable: (durable) => database.pragma(`synchronous = ${durable ? 'FULL' : 'OFF'}`),
  };
}
