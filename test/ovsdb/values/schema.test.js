// Parsing schemas: the errors for invalid ones, the encodings of schema files, and the normal form.

import { writeFileSync } from 'node:fs';
import { openDatabase } from 'shared-cuckoo/ovsdb';
import { expect, test } from 'vitest';
import { formatJson, parseJson } from '../../../dist/ovsdb/values/json.js';
import { Schema } from '../../../dist/ovsdb/values/schema.js';
import { NET, newSandbox, open, quietHeap } from '../../support/ovsdb.js';
import { Generator } from '../../support/ovsdb-generator.js';
import { randomInts, seed } from '../../support/random.js';

const withColumn = (column, table = {}) => ({ name: 'D', tables: { T: { columns: { c: column }, ...table } } });
const pretty = JSON.stringify(NET, undefined, 2);

test.each([
  [withColumn({ type: 'text' }), 'table "T": column "c": the type is "text"'],
  [withColumn({ type: { key: 'string', min: 2, max: 3 } }), 'min must be 0 or 1'],
  [withColumn({ type: { key: { type: 'string', minInteger: 1 } } }), 'the member "minInteger"'],
  [withColumn({ type: { key: { type: 'real', minReal: 2, maxReal: 1 } } }), 'exceeds'],
  [withColumn({ type: { key: { type: 'uuid', refTable: 'U' } } }), 'column "c": there is no table "U"'],
  [withColumn({ type: 'string' }, { indexes: [['d']] }), 'index ["d"]: table T has no column "d"'],
  [withColumn({ type: 'string', ephemeral: true }, { indexes: [['c']] }), 'ephemeral'],
  ['{"name":"D","tables":{"__proto__":{"columns":{}}}}', 'starts with a letter'],
  [{ ...NET, name: 'Nét' }, '"name" must be a name of ASCII letters, digits and underscores, not "Nét"'],
  [{ ...NET, version: '1.0' }, 'three numbers'],
  [pretty.replace('"1.0.0",', '"1.0.0"'), 'line 4, column 3'],
])('a broken schema is named with its place, %#', async (schema, message) => {
  await expect(openDatabase(quietHeap(), { schema })).rejects.toMatchObject({
    name: 'OvsdbError',
    message: expect.stringContaining(message),
  });
});

test.each([
  ['a byte-order mark and CRLF', Buffer.from(`\ufeff${pretty.replaceAll('\n', '\r\n')}\r\n`)],
  ['UTF-16', Buffer.from(`\ufeff${pretty}`, 'utf16le')],
  ['big-endian UTF-16', Buffer.from(`\ufeff${pretty}`, 'utf16le').swap16()],
])('a schema file with %s works', async (_, bytes) => {
  const path = newSandbox().path('net.ovsschema');
  writeFileSync(path, bytes);
  expect((await open({ schema: path })).schema).toEqual((await open()).schema);
});

test('a schema file in another encoding is refused with its name and line', async () => {
  const path = newSandbox().path('net.ovsschema');
  writeFileSync(path, Buffer.from('{\n"name":"é"}', 'latin1'));
  await expect(open({ schema: path })).rejects.toThrow(`${path}: line 2 is not UTF-8`);
});

test('a mangled schema is refused, or has a normal form that reads as itself', () => {
  const random = randomInts(seed);
  const junk = [
    null,
    -1,
    0,
    1.5,
    2n ** 62n,
    5e-324,
    '',
    'unlimited',
    'uuid',
    '\0',
    [],
    ['set', []],
    {},
    true,
    undefined,
  ];
  let [accepted, refused] = [0, 0];
  for (let round = 0; round < 1500; round++) {
    const json = parseJson(formatJson(new Generator(random).schema));
    const places = [];
    (function visit(object) {
      for (const name of Object.keys(object)) {
        places.push([object, name]);
        if (typeof object[name] === 'object') visit(object[name]);
      }
    })(json);
    const [object, name] = places[random(places.length)];
    object[name] = junk[random(junk.length - Number(Array.isArray(object)))];
    let schema;
    try {
      schema = Schema.parse(formatJson(json));
    } catch (error) {
      expect(error.name, formatJson(json)).toBe('OvsdbError');
      refused++;
      continue;
    }
    expect(Schema.parse(schema.text).text).toBe(schema.text);
    accepted++;
  }
  expect(Math.min(accepted, refused)).toBeGreaterThan(30);
});
