// The benchmark's database: rows with two strings, an integer, a set and a map. Two more tables, which start empty,
// are for large sets and for a chain of references.

import { SharedHeap } from 'shared-cuckoo';
import { openDatabase } from 'shared-cuckoo/ovsdb';
import { request } from './wire.js';

const many = (/** @type {string} */ key, /** @type {string} */ value) => ({
  type: { key, value, min: 0, max: 'unlimited' },
});

export const ROWS = 100_000;
export const WIDE_COLUMNS = ['a', 'b', 'c'];
const LINK = { type: { key: { type: 'uuid', refTable: 'Link' }, min: 0, max: 1 } };

export const times = (/** @type {number} */ count, /** @type {(n: number) => any} */ make) =>
  Array.from({ length: count }, (_, n) => make(n));

/** Visits the numbers below `count` in an order that the processor's cache cannot foresee. */
export const scattered = (/** @type {number} */ n, count = ROWS) => (n * 7919) % count;

export const SCHEMA = {
  name: 'Bench',
  version: '1.0.0',
  tables: {
    Row: {
      isRoot: true,
      indexes: [['name']],
      columns: {
        name: { type: 'string' },
        label: { type: 'string' },
        n: { type: 'integer' },
        tags: many('string'),
        options: many('string', 'string'),
      },
    },
    Wide: {
      isRoot: true,
      columns: {
        n: { type: 'integer' },
        chain: LINK,
        ...Object.fromEntries(WIDE_COLUMNS.map((column) => [column, many('string')])),
      },
    },
    Link: { columns: { next: LINK } },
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
