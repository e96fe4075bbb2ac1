import { spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { afterAll, expect, test } from 'vitest';

const main = fileURLToPath(new URL('../../examples/word-count/main.js', import.meta.url));
const folder = mkdtempSync(join(tmpdir(), 'word-count-'));
afterAll(() => rmSync(folder, { recursive: true }));

const run = (...paths) => spawnSync(process.execPath, [main, ...paths], { cwd: folder, encoding: 'utf8' });
const top = (stdout) =>
  Object.fromEntries([...stdout.matchAll(/^ +([\d,]+) {2}(.+)$/gm)].map(([, n, word]) => [word, n]));

function file(name, bytes) {
  writeFileSync(join(folder, name), bytes);
  return name;
}

const TEXT = "Café cafe\u0301, don't!\r\nМир мир мир. हिन्दी 東京と東京";
const COUNTS = { café: '2', "don't": '1', мир: '3', हिन्दी: '1', 東京: '2', と: '1' };
const utf16 = Buffer.from(`\ufeff${TEXT}`, 'utf16le');

test('counts the default text', () => {
  const { status, stdout } = run();
  expect(status).toBe(0);
  expect(stdout).toMatch(/All \d\d,\d{3} counts match.*SharedMap: [\d.]+ s.*a Map: +[\d.]+ s/s);
});

test.each([
  ['UTF-8', TEXT],
  ['UTF-8 with a mark', `\ufeff${TEXT}`],
  ['UTF-16LE', utf16],
  ['UTF-16BE', Buffer.from(utf16).swap16()],
])('reads %s in any script', (name, bytes) => {
  expect(top(run(file(name, bytes)).stdout)).toEqual(COUNTS);
});

test('reads a folder, skipping what is not text, and cuts no word at a chunk’s end', () => {
  mkdirSync(join(folder, 'books/old'), { recursive: true });
  file('books/old/long.txt', 'abcdef '.repeat(30_000));
  file('books/empty.txt', '');
  file('books/cover.png', Buffer.from([0x89, 0x50, 0, 0]));
  const { status, stdout, stderr } = run('books');
  expect([status, top(stdout)]).toEqual([0, { abcdef: '30,000' }]);
  expect(stderr).toMatch(/skipping .*cover\.png/);
});

test('copes with one endless word', () => {
  expect(top(run(file('endless', 'a'.repeat(100_000))).stdout)).toEqual({ ['a'.repeat(1000)]: '100' });
});

test('a missing or undecodable file gets a one-line error', () => {
  expect(run('absent.txt')).toMatchObject({
    status: 1,
    stdout: '',
    stderr: 'word-count: "absent.txt": no such file or folder\n',
  });
  expect(run(file('latin1', Buffer.from('café', 'latin1')))).toMatchObject({
    status: 1,
    stderr: 'word-count: "latin1": not UTF-8, nor UTF-16 with a byte-order mark\n',
  });
});
