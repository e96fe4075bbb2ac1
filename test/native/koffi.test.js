import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { loadLibc } from '../../dist/bindings/native/koffi.js';

/** Runs a module in a process that may have 64 descriptors, and returns the lines that it prints. */
const run = (source, ...args) =>
  execFileSync(
    'sh',
    ['-c', 'ulimit -n 64 && exec "$@"', 'sh', process.execPath, '--input-type=module', '-e', source, ...args],
    { encoding: 'utf8' },
  )
    .trimEnd()
    .split('\n');

describe.runIf(process.platform === 'linux')('the C library', () => {
  test('gives its functions and their errors, or says which function it lacks', async () => {
    const { functions, errno } = await loadLibc({ pid: 'int getpid()', close: 'int close(int)' });
    expect([functions.pid(), functions.close(-1), errno()]).toEqual([process.pid, -1, 9]);
    expect(await loadLibc({ absent: 'int no_such_function()' })).toMatch(/lacks a function .*no_such_function/);
  });

  test('loads once a shortage of descriptors has passed', () => {
    const source = `
      import { closeSync, openSync } from 'node:fs';
      import { loadLibc } from './dist/bindings/native/koffi.js';
      const declarations = { pid: 'int getpid()' };
      const opened = [];
      try { for (;;) opened.push(openSync('/dev/null')); } catch {}
      const during = await loadLibc(declarations);
      for (const fd of opened) closeSync(fd);
      console.log(during);
      console.log((await loadLibc(declarations)).functions?.pid() === process.pid);`;
    expect(run(source)).toEqual([expect.stringMatching(/koffi did not load .*EMFILE/), 'true']);
  });

  test('locks a file on a full disk or quota, but not after another error in writing it', () => {
    const folder = mkdtempSync(join(tmpdir(), 'lock-'));
    onTestFinished(() => rmSync(folder, { recursive: true }));
    const source = `
      import fs from 'node:fs';
      import { syncBuiltinESMExports } from 'node:module';
      import { lockFile } from 'shared-cuckoo/control';
      for (const failure of [{ code: 'ENOSPC' }, { code: 'EDQUOT' }, { code: 'UNKNOWN', errno: -122 }, { code: 'EIO' }]) {
        fs.writeSync = () => { throw failure; };
        syncBuiltinESMExports();
        console.log(await lockFile(process.argv[1]).then((lock) => lock.release() ?? 'locked', ({ code }) => code));
      }`;
    expect(run(source, join(folder, 'lock'))).toEqual(['locked', 'locked', 'locked', 'EIO']);
  });
});
