// A large table's rows are copied from the heap as bytes. The result must be what formatting each decoded row gives.

import { expect, test } from 'vitest';
import { formatAs, formatTable } from '../../../dist/ovsdb/rows/format-table.js';
import { TableWriter } from '../../../dist/ovsdb/values/table-writer.js';
import { commit, insert, items, many, open, optional, remove, update } from '../../support/ovsdb.js';
import { engineOf } from '../../support/ovsdb-work.js';

const columns = {
  name: { type: 'string' },
  n: { type: 'integer' },
  owner: { type: 'uuid' },
  options: many('string', 'string'),
  words: many('string'),
  last: optional('string'),
};
const OWNERS = ['00000000', '00000001', 'abcdef01'].map((start) => ['uuid', `${start}-0000-0000-0000-000000000000`]);
const TEXTS = ['', 'é😀', '@1,2', 'a\n"b",', 'x'.repeat(5000)];

const rowOf = (n) => ({
  owner: OWNERS[n % 3],
  options: new Map(n % 2 ? [[TEXTS[n % 4], 'v']] : []),
  words: new Set(Array.from({ length: n % 100 === 11 ? 200 : n % 4 }, (_, word) => `w${word}`)),
  last: new Set(n % 7 ? [TEXTS[n % 50 ? n % 4 : 4]] : []),
});

test.each([
  ['all columns, sparse', ['name', 'n', 'owner', 'options', 'words', 'last'], { isSparse: true, member: 'initial' }],
  ['all columns, with defaults', ['_uuid', '_version', ...Object.keys(columns)], { isSparse: false, member: 'new' }],
  ['only the last column', ['last'], { isSparse: true }],
  ['no column', [], { isSparse: false }],
])('copied rows are right with %s, although rows change during the scan', async (_, names, options) => {
  const database = await open({ schema: { name: 'Net', tables: { Item: { columns } } } });
  await commit(database, items(600, rowOf));
  const readView = engineOf(database).committer.reader.hold();
  const table = readView.schema.table('Item');
  const format = { ...options, columns: table.columnsNamed(names) };
  const rows = [...readView.scan(table)].flat();
  const expected = Object.fromEntries(rows.map((row) => [row[0], JSON.parse(formatAs(format, row))]));
  const writer = new TableWriter();
  const pieces = [];
  const change = (n) =>
    commit(database, remove([['n', '==', n]]), update([['n', '==', n + 100]], { words: 'new' }), insert({ n: -1 }));
  await change(0);
  for (const piece of formatTable(writer, readView, table, format)) await change(pieces.push(piece));
  const text = Buffer.concat([...pieces, writer.end()].map((piece) => Buffer.from(piece))).toString();
  expect(JSON.parse(`{${text}}`)).toEqual({ Item: expected });
  // Parsing would hide a row that is sent twice.
  expect(text.match(/"[\da-f-]{36}":/g)).toHaveLength(600);
  expect(pieces.some((piece) => typeof piece !== 'string')).toBe(true);
});
