// Giving memory back after a compaction, and the command that turns that on and off.

import { readFileSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { insert, NET, newSandbox, remove } from '../../support/ovsdb.js';
import { Client } from '../../support/ovsdb-client.js';
import { OURS, until } from '../../support/processes.js';

const COMMAND = 'ovsdb-server/memory-trim-on-compaction';
const ARGS = ['--create-from=schema', '-vmemory:dbg', 'db'];
const MIB = 2 ** 20;

function folderWithSchema() {
  const sandbox = newSandbox();
  writeFileSync(sandbox.path('schema'), JSON.stringify(NET));
  return sandbox;
}

const residentBytes = (pid) => 1024 * /VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1];
const countTrims = (log) => log.split('trimmed to').length - 1;

test.runIf(process.platform === 'linux')('deleted rows’ memory is given back after a compaction', async () => {
  const server = await folderWithSchema().serve(OURS, 'db', ARGS);
  const fresh = residentBytes(server.pid);
  for (let batch = 0; batch < 8; batch++) {
    const rows = Array.from({ length: 500 }, (_, row) => insert({ name: `${batch} ${row}`.padEnd(6000) }));
    await server.client.call('transact', 'Net', ...rows);
  }
  await server.client.call('transact', 'Net', remove([]));
  expect(residentBytes(server.pid)).toBeGreaterThan(fresh + 100 * MIB);
  await server.appctl('ovsdb-server/compact');
  await until(() => countTrims(server.output) > 0 && residentBytes(server.pid) < fresh + 35 * MIB);
  expect(server.output).not.toMatch(/WARN/);
});

test('the command works without koffi, and the log says once what is not given back', async () => {
  const sandbox = folderWithSchema();
  const hook = `export const resolve = (name, context, next) => next(name === 'koffi' ? 'missing' : name, context);`;
  writeFileSync(sandbox.path('hook.mjs'), hook);
  writeFileSync(sandbox.path('hide.mjs'), `(await import('node:module')).register('./hook.mjs', import.meta.url);`);
  const server = await sandbox.serve([OURS[0], '--import=./hide.mjs', OURS[1]], 'db', ARGS);
  expect([await server.appctl(COMMAND, 'off'), await server.appctl(COMMAND, 'on')]).toEqual(['', '']);
  await expect(server.appctl(COMMAND, 'ON')).rejects.toThrow('invalid argument');
  await expect(server.appctl(COMMAND)).rejects.toThrow('requires at least 1 arguments');
  await server.appctl('ovsdb-server/compact');
  await until(() => countTrims(server.output) > 0);
  expect(server.output.match(/cannot be given back: .*/g)).toHaveLength(1);
  expect(server.output).toMatch(/compaction disabled\.\n.*compaction enabled\.\n/);
});

test('trimming stays off after a crash', async () => {
  const sandbox = folderWithSchema();
  const pid = () => Number(readFileSync(sandbox.path('ovsdb-server.pid'), 'utf8'));
  const log = () => readFileSync(sandbox.path('ovsdb-server.log'), 'utf8');
  const connect = () => Client.connect(`unix:${sandbox.path(`ovsdb-server.${pid()}.ctl`)}`);
  await sandbox.run(OURS, '--detach', '--monitor', '--pidfile', '--log-file', ARGS);
  onTestFinished(() => process.kill(pid(), 'SIGKILL'));
  await (await connect()).call(COMMAND, 'off');
  process.kill(pid(), 'SIGALRM');
  await until(() => log().includes('started again'));
  const control = await connect();
  await control.call('ovsdb-server/compact');
  await control.call(COMMAND, 'on');
  await control.call('ovsdb-server/compact');
  await until(() => countTrims(log()) > 0);
  expect(log().match(/trimming after compaction \w+|trimming memory/g)).toEqual([
    'trimming after compaction disabled',
    'trimming after compaction enabled',
    'trimming memory',
  ]);
});
