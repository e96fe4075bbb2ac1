// A small schema, and databases and servers that last as long as a test.

import { configureLogging } from 'shared-cuckoo/diagnostics';
import { connect as connectTo, openDatabase, serveOvsdb } from 'shared-cuckoo/ovsdb';
import { onTestFinished } from 'vitest';
import { newHeap } from './heaps.js';
import { Client } from './ovsdb-client.js';
import { Sandbox } from './processes.js';

export const many = (key, value) => ({ type: { key, value, min: 0, max: 'unlimited' } });
export const optional = (key) => ({ type: { key, min: 0, max: 1 } });
export const ref = (refTable, refType = 'strong') => ({ type: 'uuid', refTable, refType });

export const NET = {
  name: 'Net',
  version: '1.0.0',
  tables: {
    Item: {
      isRoot: true,
      indexes: [['name']],
      columns: {
        name: { type: 'string' },
        n: { type: 'integer' },
        real: { type: 'real' },
        tag: optional('integer'),
        words: many('string'),
        options: many('string', 'string'),
        parts: many(ref('Part')),
        friends: many(ref('Item', 'weak')),
        note: { type: 'string', ephemeral: true },
      },
    },
    Part: { columns: { name: { type: 'string' }, next: optional(ref('Part')) } },
  },
};

export const named = (name) => [['name', '==', name]];
export const insert = (row, more) => ({ op: 'insert', table: 'Item', row, ...more });
export const update = (where, row) => ({ op: 'update', table: 'Item', where, row });
export const mutate = (where, ...mutations) => ({ op: 'mutate', table: 'Item', where, mutations });
export const remove = (where = []) => ({ op: 'delete', table: 'Item', where });
export const select = (where = [], columns = undefined) => ({ op: 'select', table: 'Item', where, columns });
export const waitFor = (name, more) => ({
  op: 'wait',
  table: 'Item',
  where: named(name),
  columns: ['name'],
  until: '==',
  rows: [{ name }],
  ...more,
});
export const items = (count, row = () => ({})) =>
  Array.from({ length: count }, (_, n) => insert({ name: `item${n}`, n, ...row(n) }));

export const errorOf = (results) => results.find((result) => result?.error)?.error;

/** The results of a transaction that must succeed. */
export async function commit(database, ...operations) {
  const results = await database.transact(operations.flat());
  if (errorOf(results)) throw new Error(JSON.stringify(results.find((result) => result?.error)));
  return results;
}

export const namesIn = (database, table = 'Item') =>
  database.read((view) => Array.from(view.table(table), ({ name }) => name).sort());

export function newSandbox() {
  const sandbox = new Sandbox();
  onTestFinished(() => sandbox.close());
  return sandbox;
}

/** A heap whose log lines are kept in `heap.logged`. */
export function quietHeap(options) {
  const heap = newHeap('release', options);
  heap.logged = [];
  configureLogging(heap, { sink: ({ message }) => heap.logged.push(message) });
  return heap;
}

export async function open(options = {}, heap = quietHeap()) {
  const database = await openDatabase(heap, { schema: NET, ...options });
  onTestFinished(() => database.close());
  return Object.assign(database, { heap });
}

/** A copy of a server's database, in a heap of its own. */
export async function connected(remotes, options = { name: 'Net' }, heap = quietHeap()) {
  const database = await connectTo(heap, remotes, options);
  onTestFinished(() => database.close());
  return Object.assign(database, { heap });
}

/** A server on loopback, with `connect()` and a first `client`. */
export async function serve(database, options = {}) {
  const server = await serveOvsdb(database.heap, { databases: [database], remotes: ['ptcp:0:127.0.0.1'], ...options });
  const clients = [];
  onTestFinished(async () => {
    await Promise.all(clients.map((client) => client.close()));
    await server.close();
  });
  const connect = async () => clients.at(clients.push(await Client.connect(server.addresses[0])) - 1);
  return { server, connect, client: await connect() };
}

/** A database that names its server's remotes and keys. */
export const CONFIG = {
  name: 'Config',
  tables: {
    Root: {
      isRoot: true,
      columns: {
        remotes: many(ref('Remote')),
        ...Object.fromEntries(['key', 'cert', 'ca'].map((name) => [name, { type: 'string' }])),
      },
    },
    Remote: {
      columns: {
        target: { type: 'string' },
        role: { type: 'string' },
        read_only: { type: 'boolean' },
        inactivity_probe: optional('integer'),
        max_backoff: optional('integer'),
        is_connected: { type: 'boolean', ephemeral: true },
        status: { ...many('string', 'string'), ephemeral: true },
      },
    },
  },
};

export const configuring = (remotes, row = {}) => [
  { op: 'delete', table: 'Root', where: [] },
  ...remotes.map((row, n) => ({ op: 'insert', table: 'Remote', 'uuid-name': `r${n}`, row })),
  { op: 'insert', table: 'Root', row: { ...row, remotes: new Set(remotes.map((_, n) => ['named-uuid', `r${n}`])) } },
];
export const configure = (database, ...remotes) => commit(database, configuring(remotes));

export function statusOf(database, target) {
  const [{ is_connected, status }] = database.read((view) => view.table('Remote').find({ target }));
  return { is_connected, ...Object.fromEntries(status) };
}

export const GUARDED = {
  name: 'Net',
  tables: {
    ...NET.tables,
    ...CONFIG.tables,
    RBAC_Role: {
      isRoot: true,
      columns: { name: { type: 'string' }, permissions: many('string', ref('RBAC_Permission', 'weak')) },
    },
    RBAC_Permission: {
      isRoot: true,
      columns: { authorization: many('string'), insert_delete: { type: 'boolean' }, update: many('string') },
    },
  },
};

/** The operations that make a role, from its permissions for each table. */
export const permit = (name, tables) => [
  ...Object.entries(tables).map(([table, row]) => ({
    op: 'insert',
    table: 'RBAC_Permission',
    'uuid-name': table,
    row,
  })),
  {
    op: 'insert',
    table: 'RBAC_Role',
    row: { name, permissions: new Map(Object.keys(tables).map((table) => [table, ['named-uuid', table]])) },
  },
];
