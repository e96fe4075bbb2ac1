// Starting from a standalone file that a power cut has left with zeros, or that is damaged in another way.

import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { intercept, systemError } from '../../support/file-faults.js';
import { commit, errorOf, insert, items, NET, namesIn, newSandbox, open } from '../../support/ovsdb.js';
import { record } from '../../support/ovsdb-files.js';
import { OURS, until } from '../../support/processes.js';

const startsOf = (bytes) => [...bytes.toString('latin1').matchAll(/OVSDB JSON/g)].map(({ index }) => index);
const asideOf = ({ heap }) => readFileSync(/ (\S+\.(damaged|torn)-\d+)\.$/.exec(heap.logged[0])[1]);
const row = (name) => ({ [crypto.randomUUID()]: { name } });

/** A closed file with six commits of a row each. With `isCompacted`, a dump of 50 other rows comes before them. */
async function sample(isCompacted) {
  const sandbox = newSandbox();
  const file = sandbox.path('net.db');
  const database = await open({ file });
  if (isCompacted) await commit(database, items(50)).then(() => database.compact());
  for (let n = 0; n < 6; n++) await commit(database, insert({ name: String(n).padEnd(700) }));
  await database.close();
  const good = readFileSync(file);
  /** Writes the file with the bytes from `start` to `end` replaced, and returns its contents. */
  const spoil = (start, end, filler = 0) => {
    const bytes = Buffer.from(good).fill(filler, start, end);
    writeFileSync(file, bytes);
    return bytes;
  };
  return { sandbox, file, good, starts: startsOf(good), spoil };
}

test.each([false, true])('zeros after the last compaction are set aside (compacted: %s)', async (isCompacted) => {
  const { file, starts, spoil } = await sample(isCompacted);
  const commits = starts.slice(-6);
  const sector = (offset) => offset - (offset % 512) + 512;
  for (const [start, end] of [
    [commits[0], sector(commits[0])],
    [commits[0] + 200, commits[0] + 300],
    [sector(commits[1]), sector(commits[1]) + 1024],
    [commits[2] - 3, commits[2] + 600],
    [sector(commits[2]) - 1, sector(commits[2])],
  ]) {
    const bytes = spoil(start, end);
    const kept = commits.findLastIndex((offset) => offset <= start);
    const database = await open({ file });
    expect(database.heap.logged).toEqual([expect.stringContaining('power cut')]);
    expect(namesIn(database)).toHaveLength(kept + (isCompacted ? 50 : 0));
    expect(Buffer.concat([readFileSync(file), asideOf(database)]).equals(bytes)).toBe(true);
    await database.close();
  }
});

test('zeros in a dump stop the start, even if they have wiped all of it', async () => {
  const { file, good, starts, spoil } = await sample(true);
  const [, dump, after] = starts;
  for (const [start, end] of [
    [dump, dump + 512],
    [dump + 512, dump + 1024],
    [dump, after],
    [dump, good.length],
  ]) {
    const bytes = spoil(start, end);
    await expect(open({ file })).rejects.toThrow(`is damaged: the record at offset ${dump} `);
    expect(readFileSync(file).equals(bytes)).toBe(true);
  }
});

test.each([
  ['a stored file', () => readFileSync(new URL('fixtures/net.db', import.meta.url)), 20],
  ...[{ _comment: 'compacting database online' }, { _comment: 'compacted by ovsdb-tool 3.1.0' }].map((more) => [
    `a file with "${more._comment}"`,
    () => Buffer.from(record(NET) + record({ _date: 1, Item: row('x'.repeat(900)), ...more })),
    0,
  ]),
  [
    'Open vSwitch’s file whose comment they cover',
    () => Buffer.from(record(NET) + record({ _date: 1, Item: row('a'), _comment: 'compacting database'.padEnd(900) })),
    80,
  ],
])('zeros in a dump stop the start of %s', async (_, make, skipped) => {
  const file = newSandbox().path('net.db');
  const bytes = make();
  const start = startsOf(bytes)[1] + skipped;
  writeFileSync(file, bytes.fill(0, start, start + 512));
  await expect(open({ file })).rejects.toThrow('is damaged');
});

test('other damage stops the start, unless it is to be set aside', async () => {
  const { file, good, starts, spoil } = await sample(false);
  const inside = starts[3] + 100 + ((starts[3] + 100) % 512 > 500 ? 20 : 0);
  const halfValid = record({ Item: { ...row('half'), [crypto.randomUUID()]: { nothing: 1 } } });
  for (const bytes of [
    spoil(inside, inside + 100, 'x'),
    spoil(inside, inside + 2),
    spoil(inside, inside + 1, 'x').fill(0, starts[4], starts[4] + 600),
    ...[halfValid, record('{not JSON')].map((text) =>
      Buffer.concat([good.subarray(0, starts[3]), Buffer.from(text), good.subarray(starts[3])]),
    ),
  ]) {
    writeFileSync(file, bytes);
    await expect(open({ file })).rejects.toThrow(new RegExp(`offset ${starts[3]} .*setDamageAside`));
    const database = await open({ file, setDamageAside: true });
    expect(namesIn(database).map((name) => name.trim())).toEqual(['0', '1']);
    expect(Buffer.concat([readFileSync(file), asideOf(database)]).equals(bytes)).toBe(true);
    await database.close();
  }
  await expect(open({ file, setDamageAside: 'yes' })).rejects.toThrow(TypeError);
});

test('the command sets damage aside if it is told to', async () => {
  const { sandbox, starts, spoil } = await sample(false);
  spoil(starts[2], starts[2] + 5, 'x');
  await sandbox.run(...OURS, 'net.db', '--set-damage-aside', '--run=true');
  expect(readFileSync(sandbox.path('net.db'))).toHaveLength(starts[2]);
});

test.each([
  ['disk', systemError('ENOSPC')],
  ['quota', Object.assign(systemError('Unknown system error -122'), { errno: -122 })],
])('a full %s does not stop the start, and loses only a torn record', async (_, error) => {
  const { sandbox, file, good, starts, spoil } = await sample(false);
  const restore = intercept('write', () => Promise.reject(error));
  writeFileSync(file, good.subarray(0, -1));
  const torn = await open({ file });
  expect([namesIn(torn).length, torn.heap.logged]).toEqual([5, [expect.stringContaining('are dropped')]]);
  await torn.close();

  const bytes = spoil(starts[3], starts[3] + 600);
  const database = await open({ file });
  expect([namesIn(database).length, errorOf(await database.transact([insert({})]))]).toEqual([2, 'I/O error']);
  restore();
  await until(async () => !errorOf(await database.transact([insert({})])));
  expect(asideOf(database).equals(bytes)).toBe(true);
  expect(readdirSync(sandbox.folder)).not.toContain('net.db.suspect');
});
