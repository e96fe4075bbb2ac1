// Tests of a standalone database's file: its format, recovery from damage, compaction and locking.

import { createHash } from 'node:crypto';
import {
  appendFileSync,
  chmodSync,
  copyFileSync,
  existsSync,
  lstatSync,
  readdirSync,
  readFileSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { expect, test } from 'vitest';
import {
  commit,
  errorOf,
  insert,
  items,
  mutate,
  NET,
  named,
  namesIn,
  newSandbox,
  open,
  ref,
  remove,
  update,
} from '../../support/ovsdb.js';
import { record } from '../../support/ovsdb-files.js';
import { killServers } from '../../support/ovsdb-kills.js';
import { OURS, until } from '../../support/processes.js';
import { randomInts, seed } from '../../support/random.js';
import { spawn } from '../../support/workers.js';

/** The parsed JSON of each record in the file. */
const records = (file) =>
  readFileSync(file, 'utf8')
    .trim()
    .split('\n')
    .filter((_, index) => index % 2)
    .map((line) => JSON.parse(line));
/** The rows of the table Item, sorted by name, without the columns that a file does not keep. */
const itemsIn = (database) =>
  database.read((view) =>
    Array.from(view.table('Item'), ({ _version, note, ...row }) => row).sort((a, b) => (a.name < b.name ? -1 : 1)),
  );
const words = (count) => new Set(Array.from({ length: count }, (_, n) => `w${n}`));
const [A, B] = [crypto.randomUUID(), crypto.randomUUID()];

/** Commits the transactions to a new file and closes it. Returns the file's path and its rows. */
async function fileAfter(...transactions) {
  const file = newSandbox().path('net.db');
  const database = await open({ file });
  for (const operations of transactions) await commit(database, operations);
  const rows = itemsIn(database);
  await database.close();
  return { file, rows };
}

test('a file keeps all but ephemeral columns, with comments, and large sets by their differences', async () => {
  const { file, rows } = await fileAfter(
    [
      insert({ name: 'é\n😀', n: 2n ** 62n + 1n, real: 0.1 + 0.2, note: 'gone', words: words(500) }, { uuid: A }),
      { op: 'comment', comment: 'why\n' },
    ],
    update([], { note: 'also gone' }),
    [mutate([], ['words', 'insert', 'new'], ['words', 'delete', 'w1']), { op: 'commit', durable: true }],
  );
  expect(records(file).slice(1)).toMatchObject([
    { _comment: 'why\n' },
    { _is_diff: true, Item: { [A]: { words: ['set', ['new', 'w1']] } } },
  ]);
  const database = await open({ file, schema: undefined });
  expect(itemsIn(database)).toEqual(rows);
  expect(database.read((view) => view.table('Item').get(A).note)).toBe('');
});

test('a stored file opens whole', async () => {
  const file = newSandbox().path('net.db');
  copyFileSync(new URL('fixtures/net.db', import.meta.url), file);
  expect(
    itemsIn(await open({ file })).map(({ name, n, words, parts, friends }) => [
      name,
      n,
      words.length,
      parts.length,
      friends.length,
    ]),
  ).toEqual([
    ['after', 0, 0, 0, 1],
    ['é😀', 2n ** 63n - 1n, 201, 1, 0],
  ]);
});

test('differences that Open vSwitch misreads are read rightly, and never written', async () => {
  const limited = (min, max) => ({ type: { key: 'integer', min, max } });
  const schema = {
    name: 'D',
    tables: {
      Item: { columns: { two: limited(0, 2), some: limited(1, 'unlimited'), words: NET.tables.Item.columns.words } },
    },
  };
  const file = newSandbox().path('d.db');
  const row = (columns) => record({ Item: { [A]: columns }, _is_diff: true });
  writeFileSync(
    file,
    record(schema) + row({ two: ['set', [1, 2]] }) + row({ two: ['set', [1, 2, 3, 4]], some: ['set', [0, 7]] }),
  );
  const database = await open({ file });
  expect(itemsIn(database)).toMatchObject([{ two: [3, 4], some: [7] }]);
  for (const [n, row] of [{ two: new Set([5, 6]) }, { some: 0 }, { some: 8 }].entries())
    await commit(database, update([], { ...row, words: words(200 + n) }));
  expect(
    records(file)
      .slice(3)
      .map(({ _is_diff }) => _is_diff),
  ).toEqual([undefined, true, undefined]);
});

test('an ephemeral reference that may not be empty is stored, since no default would open', async () => {
  const schema = {
    name: 'D',
    tables: { Item: { columns: { self: { type: { key: ref('Item') }, ephemeral: true } } } },
  };
  const file = newSandbox().path('d.db');
  const database = await open({ file, schema });
  await commit(database, insert({ self: ['uuid', A] }, { uuid: A }));
  await database.close();
  expect(itemsIn(await open({ file }))).toEqual([{ _uuid: A, self: A }]);
});

test('a last record that is torn anywhere is set aside, and the file goes on', async () => {
  const { file } = await fileAfter(insert({ name: 'kept' }));
  const good = readFileSync(file);
  const last = record({ Item: { [B]: { name: 'OVSDB JSON 1 torn' } } });
  for (const tail of [
    ...[1, 12, 54, 55, 70, last.length - 1].map((end) => last.slice(0, end)),
    last.replace('torn', '\0\0\0\0'),
    '\0'.repeat(5000),
  ]) {
    writeFileSync(file, good + tail);
    const database = await open({ file });
    const [, offset, aside] = /offset (\d+),.* now in (.*)\.$/.exec(database.heap.logged[0]);
    expect([Number(offset), readFileSync(aside, 'utf8')]).toEqual([good.length, tail]);
    await commit(database, insert({ name: 'next' }));
    await database.close();
    expect(records(file)).toHaveLength(3);
  }
});

test('a flipped bit stops the start and changes nothing, unless it is in the last commit', async () => {
  const random = randomInts(seed);
  const { file } = await fileAfter(...items(4));
  const good = readFileSync(file);
  const starts = [...good.toString('latin1').matchAll(/OVSDB JSON/g)].map(({ index }) => index);
  for (let round = 0; round < 150; round++) {
    const at = random(good.length);
    const bytes = Buffer.from(good);
    // Not the bit of letter case, which a checksum may have either way.
    bytes[at] ^= 1 << [0, 1, 2, 3, 4, 6, 7][random(7)];
    writeFileSync(file, bytes);
    const outcome = await open({ file }).then(
      async (database) => [namesIn(database).length, await database.close()][0],
      ({ message }) => message,
    );
    if (at >= starts.at(-1)) expect(outcome).toBe(3);
    else
      expect(outcome).toMatch(at < 11 ? 'not a database file' : `offset ${starts.findLast((start) => start <= at)} `);
    if (at < starts.at(-1)) expect(readFileSync(file).equals(bytes)).toBe(true);
  }
});

test('damage to a compaction’s record stops the start, although it is the last', async () => {
  const { file } = await fileAfter(items(50));
  const database = await open({ file });
  await database.compact();
  await database.close();
  writeFileSync(file, readFileSync(file, 'utf8').replace('item7', 'item8'));
  await expect(open({ file })).rejects.toThrow(/is damaged: the record at offset \d+ does not have its checksum/);
});

test('records that have their checksums but are mangled are loaded or refused by offset', async () => {
  const random = randomInts(seed);
  const file = newSandbox().path('net.db');
  const sample = JSON.stringify({
    _date: 1,
    Item: { [A]: { name: 'a', parts: ['uuid', B], friends: ['uuid', A], options: ['map', [['k', 'v']]] } },
    Part: { [B]: {} },
  });
  const junk = ['null', '[]', '{}', '1', '"x"', '"__proto__"', '"Part"', `"${A}"`, ',', ''];
  const seen = new Set();
  for (let round = 0; round < 150; round++) {
    const tokens = sample.match(/"[^"]*"|./g);
    tokens[random(tokens.length)] = junk[random(junk.length)];
    writeFileSync(file, record(NET) + record(tokens.join('')) + record({}));
    seen.add(
      await open({ file }).then(
        (database) => database.close(),
        (error) => (error.message.startsWith(file) && error.name) || error,
      ),
    );
  }
  expect(seen).toEqual(new Set([undefined, 'OvsdbError']));
});

test.each([
  ['OVSDB CLUSTER 2 x\n{}\n', 'cluster-to-standalone'],
  [JSON.stringify(NET), 'perhaps a schema'],
  ['', 'it is empty'],
  [`OVSDB JSON 999999999999999 ${'0'.repeat(40)}\n{}`, 'more bytes than the file has'],
])('another kind of file is refused, and left alone, %#', async (text, message) => {
  const file = newSandbox().path('net.db');
  writeFileSync(file, text);
  await expect(open({ file })).rejects.toThrow(message);
  expect(readFileSync(file, 'utf8')).toBe(text);
});

test('a record or a schema that is not UTF-8 is refused as such', async () => {
  const sandbox = newSandbox();
  const line = Buffer.from('{"_comment":"\xff"}\n', 'latin1');
  const header = `OVSDB JSON ${line.length} ${createHash('sha1').update(line).digest('hex')}\n`;
  writeFileSync(sandbox.path('net.db'), Buffer.concat([Buffer.from(record(NET) + header), line]));
  await expect(open({ file: sandbox.path('net.db') })).rejects.toThrow('it is not UTF-8');
  writeFileSync(sandbox.path('schema'), line);
  await expect(open({ file: sandbox.path('new.db'), schema: sandbox.path('schema') })).rejects.toThrow(
    'line 1 is not UTF-8',
  );
});

test.each(['little', 'big'])('a schema may be in %s-endian UTF-16', async (order) => {
  const sandbox = newSandbox();
  const bytes = Buffer.from(`\ufeff${JSON.stringify(NET)}`, 'utf16le');
  writeFileSync(sandbox.path('schema'), order === 'big' ? bytes.swap16() : bytes);
  expect((await open({ file: sandbox.path('net.db'), schema: sandbox.path('schema') })).schema.name).toBe('Net');
});

test('a large record is read in parts, wherever its _is_diff stands', async () => {
  const uuids = Array.from({ length: 6000 }, () => crypto.randomUUID());
  const all = (row) => Object.fromEntries(uuids.map((uuid) => [uuid, row(uuid)]));
  const file = newSandbox().path('net.db');
  writeFileSync(
    file,
    record(NET) +
      record({
        _comment: '"_is_diff":true',
        Item: all((uuid) => ({ name: `}",\\é${uuid}`, words: 'a', parts: ['uuid', uuid] })),
        Part: all(() => ({})),
      }),
  );
  appendFileSync(file, record({ Item: all(() => ({ words: 'b' })), _is_diff: true }));
  const database = await open({ file });
  expect(
    database.read((view) => [view.table('Item').find({ words: ['a', 'b'] }).length, view.table('Part').size]),
  ).toEqual([6000, 6000]);
});

test.each([0, 1])(
  'a compaction on %i threads keeps the commits made meanwhile, the mode and a link',
  async (threads) => {
    const sandbox = newSandbox();
    symlinkSync('real.db', sandbox.path('net.db'));
    const database = await open({ file: sandbox.path('net.db'), threads });
    chmodSync(sandbox.path('real.db'), 0o640);
    await commit(
      database,
      items(3000, () => ({ words: words(60) })),
    );
    let [isDone, during] = [false, 0];
    const compacting = Promise.all([database.compact(), database.compact(), database.compact()]).finally(() => {
      isDone = true;
    });
    for (; !isDone; await new Promise(setImmediate))
      await commit(database, remove(named(`item${during}`)), insert({ name: `new${during++}` }));
    await compacting;
    const rows = itemsIn(database);
    await database.close();
    expect([
      lstatSync(sandbox.path('net.db')).isSymbolicLink(),
      statSync(sandbox.path('real.db')).mode & 0o777,
    ]).toEqual([true, 0o640]);
    expect([during > 3, database.heap.logged, readdirSync(sandbox.folder).sort()]).toEqual([
      true,
      [],
      ['.real.db.~lock~', 'net.db', 'real.db'],
    ]);
    expect(JSON.stringify(itemsIn(await open({ file: sandbox.path('net.db') })))).toBe(JSON.stringify(rows));
  },
);

test('a file that has grown is compacted by itself, and a conversion is stored', async () => {
  const file = newSandbox().path('net.db');
  const database = await open({ file });
  await commit(database, insert({}));
  for (let n = 0; n < 110; n++) await commit(database, update([], { name: String(n).padEnd(100_000) }));
  await until(() => statSync(file).size < 2 << 20);
  await database.convert({ ...NET, version: '2.0.0' });
  await commit(database, update([], { n: 1 }));
  await database.close();
  const reopened = await open({ file });
  expect([reopened.schema.version, itemsIn(reopened)[0].n]).toEqual(['2.0.0', 1]);
});

test('a new file can start from another database', async () => {
  const { file, rows } = await fileAfter(items(3));
  await (await open({ file: `${file}2`, schema: file })).close();
  expect(itemsIn(await open({ file: `${file}2` }))).toEqual(rows);
  await expect(open({ file: `${file}3`, schema: undefined })).rejects.toThrow('does not exist');
  expect(existsSync(`${file}3`)).toBe(false);
});

test('the lock keeps out other heaps, threads and processes, until close', async () => {
  const sandbox = newSandbox();
  const file = sandbox.path('net.db');
  const database = await open({ file });
  await expect(open({ file })).rejects.toThrow('locked by this process');
  const worker = spawn(
    database.heap,
    async ({ heap, load, file }) =>
      (await load('shared-cuckoo/ovsdb')).openDatabase(heap, { file }).catch(({ message }) => message),
    { file },
  );
  expect(await worker.result).toMatch('locked by this process');
  expect(await sandbox.try([...OURS, file])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(`locked by process ${process.pid}`),
  });
  await database.close();
  await open({ file });
});

test('a write that finds no room fails its own transaction, and leaves the file whole', async () => {
  const sandbox = newSandbox();
  await (await open({ file: sandbox.path('db') })).close();
  // A limit on the size of files cuts a write short as a full disk does.
  const server = await sandbox.serve(['bash', '-c', 'trap "" XFSZ; ulimit -f 64; exec "$@"', '-', ...OURS], 'db', [
    'db',
  ]);
  const names = ['a', 'x'.repeat(100_000), 'b'];
  server.client.socket.cork();
  const replies = names.map((name) => server.client.call('transact', 'Net', insert({ name })));
  server.client.socket.uncork();
  expect((await Promise.all(replies)).map(errorOf)).toEqual([undefined, 'I/O error', undefined]);
  expect(await server.client.call('transact', 'Net', update([], { n: 1 }))).toEqual([{ count: 2 }]);
  await server.stop('SIGKILL');
  const database = await open({ file: sandbox.path('db') });
  expect([namesIn(database), database.heap.logged]).toEqual([['a', 'b'], []]);
});

test('a server that is killed keeps every acknowledged commit, and no half of one', async () => {
  expect((await killServers(8, randomInts(seed))).commits).toBeGreaterThan(0);
});
