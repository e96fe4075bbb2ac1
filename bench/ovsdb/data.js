// The benchmark's database: rows with two strings, an integer, a set and a map.

import { SharedHeap } from 'shared-cuckoo';
import { openDatabase } from 'shared-cuckoo/ovsdb';
import { request } from './wire.js';

const many = (/** @type {string} */ key, /** @type {string} */ value) => ({
  type: { key, value, min: 0, max: 'unlimited' },
});

export const SCHEMA = {
  name: 'Bench',
  version: '1.0.0',
  tables: {
    Row: {
      indexes: [['name']],
      columns: {
        name: { type: 'string' },
        label: { type: 'string' },
        n: { type: 'integer' },
        tags: many('string'),
        options: many('string', 'string'),
      },
    },
  },
};

export const uuidOf = (/** @type {number} */ n) =>
  `${(Math.imul(n + 1, 0x9e3779b1) >>> 0).toString(16).padStart(8, '0')}-0000-4000-8000-${String(n).padStart(12, '0')}`;

export const rowOf = (/** @type {number} */ n) => ({
  name: `name-${n}`,
  label: `label-${n}`,
  n,
  tags: ['set', ['blue', 'green', `tag-${n % 100}`]],
  options: [
    'map',
    [
      ['owner', `owner-${n % 1000}`],
      ['zone', 'west'],
    ],
  ],
});

export const byUuid = (/** @type {number} */ n) => [['_uuid', '==', ['uuid', uuidOf(n)]]];

let lastId = 0;
export const transact = (/** @type {object} */ operation) =>
  request('transact', ['Bench', { table: 'Row', ...operation }], ++lastId);

/** Writes a compacted file. @param {string} file @param {number} rows */
export async function writeDatabase(file, rows) {
  const heap = SharedHeap.create({ maxBytes: 2 ** 31 });
  const database = await openDatabase(heap, { file, schema: SCHEMA });
  for (let first = 0; first < rows; first += 1000) {
    const insert = (_, n) => ({ op: 'insert', table: 'Row', uuid: uuidOf(first + n), row: rowOf(first + n) });
    await database.transact(Array.from({ length: Math.min(1000, rows - first) }, insert));
  }
  await database.compact();
  await database.close();
  heap.detach();
}
