import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';

test('the shop is served, and its workers find the books balanced', async () => {
  const { stdout, stderr } = await promisify(execFile)('npm', ['run', '-s', 'ovsdb', '--', '3']);
  expect([stderr, stdout]).toEqual(['', expect.stringMatching(/^Serving Shop on tcp:127.0.0.1:\d+/)]);
  expect(
    new Set(Array.from(stdout.matchAll(/^worker (\d).* = (\d+)$/gm), ([, id, total]) => `${id}: ${total}`)),
  ).toEqual(new Set(['1: 3000', '2: 3000']));
});
