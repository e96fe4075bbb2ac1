// The cuckoo-ovsdb command: its options, and its behaviour as a process, a daemon and a backup.

import { spawnSync } from 'node:child_process';
import { readdirSync, readFileSync, readlinkSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { parseOptions } from '../../../dist/ovsdb/command/options.js';
import { errorOf, insert, NET, named, newSandbox, remove, select, update, waitFor } from '../../support/ovsdb.js';
import { Client } from '../../support/ovsdb-client.js';
import { OURS, until } from '../../support/processes.js';

/** A temporary folder with the test schema in the file `schema`. */
function folderWithSchema() {
  const sandbox = newSandbox();
  writeFileSync(sandbox.path('schema'), JSON.stringify(NET));
  return sandbox;
}

test('options are read as getopt_long reads them', () => {
  const args = [
    'a.db',
    '--remote',
    'ptcp:1',
    '--rem=ptcp:2',
    '--pidfile',
    'b.db',
    '-v',
    '-vconsole:off',
    '-pkey',
    '-C',
    'none',
    '--log=x',
    '--max-memory=1.5GiB',
    '--',
    '-c',
  ];
  expect(parseOptions(args)).toMatchObject({
    databases: ['a.db', 'b.db', '-c'],
    remotes: ['ptcp:1', 'ptcp:2'],
    levels: ['dbg', 'console:off'],
    tls: { privateKey: 'key', caCert: 'none' },
    pidfile: '',
    logFile: 'x',
    maxBytes: 1.5 * 2 ** 30,
  });
});

test.each([
  ['--user=x', '--user is not supported'],
  ['--record', '--record is not supported'],
  ['--syslog-method=libc', '--syslog-method=libc is not supported'],
  ['--constructor', 'no option --constructor'],
  ['-x', 'no option -x'],
  ['--sy', 'could be'],
  ['--detach=1', 'takes no argument'],
  ['--remote', 'needs an argument'],
  ['--max-memory=512', 'from 4M to 4G'],
  ['--threads=-1', '0 to 64'],
  ['--create-from=s a b', 'exactly one'],
])('%s is refused by name', (args, message) => {
  expect(() => parseOptions(args.split(' '))).toThrow(message);
});

test('--run’s outcome is the exit code; the default database is in OVS_DBDIR', async () => {
  const sandbox = folderWithSchema();
  const run = (command) =>
    sandbox.try([...OURS, '--create-from=schema', '--remote=punix:s', '-vconsole:off', `--run=${command}`]);
  expect([await run('test -S s && echo there'), await run('exit 7')]).toEqual([
    { code: 0, stdout: 'there\n', stderr: '' },
    { code: 1, stdout: '', stderr: '' },
  ]);
  expect(readdirSync(sandbox.folder).sort()).toEqual(['.conf.db.~lock~', 'conf.db', 'schema']);
});

test('a detached server listens on return, is started again after a crash as it was, and ends cleanly', async () => {
  const sandbox = folderWithSchema();
  const daemon = [
    ...OURS,
    '--detach',
    '--monitor',
    '--pidfile',
    '--log-file',
    '--remote=punix:s',
    '--create-from=schema',
    'db',
  ];
  expect(await sandbox.try([...OURS, '--detach', '--monitor', 'db'])).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/^cuckoo-ovsdb: db does not exist/),
  });
  const pidfile = sandbox.path('ovsdb-server.pid');
  const pid = () => Number(spawnSync('cat', [pidfile]).stdout);
  onTestFinished(() => pid() && process.kill(pid(), 'SIGKILL'));
  expect(await sandbox.try([...daemon, '-vovsdb_jsonrpc_server:dbg'])).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('punix:s: listening'),
  });
  const first = pid();
  await (await Client.connect(`unix:${sandbox.path('s')}`)).call('transact', 'Net', insert({ name: 'kept' }));
  expect([readlinkSync(`/proc/${first}/cwd`), readFileSync(`/proc/${first}/comm`, 'utf8')]).toEqual([
    '/',
    'ovsdb-server\n',
  ]);
  expect(await sandbox.try(daemon)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(`already running as pid ${first}`),
  });

  const control = await Client.connect(`unix:${sandbox.path(`ovsdb-server.${first}.ctl`)}`);
  expect(await control.call('version')).toMatch(/ 3\.1\.0\n$/);
  await control.call('ovsdb-server/add-remote', 'punix:added');
  process.kill(first, 'SIGALRM');
  await until(() =>
    readFileSync(sandbox.path('ovsdb-server.log'), 'utf8').includes(`process ${first} ended by SIGALRM`),
  );
  const client = await Client.connect(`unix:${sandbox.path('added')}`);
  expect(await client.call('transact', 'Net', select([], ['name']))).toEqual([{ rows: [{ name: 'kept' }] }]);
  process.kill(pid(), 'SIGTERM');
  await until(() => !pid());
  expect(readdirSync(sandbox.folder).sort()).toEqual(['.db.~lock~', 'db', 'ovsdb-server.log', 'schema']);
});

test('a backup follows, refuses writes, catches up after a broken link, and takes over', async () => {
  const sandbox = folderWithSchema();
  const start = (name, ...args) => sandbox.serve(OURS, name, ['--create-from=schema', `${name}.db`, ...args]);
  let [active, backup] = await Promise.all([start('a'), start('b', '--sync-from=unix:a.sock', '--active')]);
  await backup.client.call('transact', 'Net', insert({ name: 'stray' }));
  await backup.appctl('ovsdb-server/connect-active-ovsdb-server');
  await backup.client.closed;
  let client = await backup.connect();
  await active.client.call('transact', 'Net', insert({ name: 'a', n: 2n ** 62n }), insert({ name: 'b' }));
  expect(await client.call('transact', 'Net', waitFor('a'), { ...select([], ['name']), sort: ['name'] })).toEqual([
    {},
    { rows: [{ name: 'a' }, { name: 'b' }] },
  ]);
  expect([errorOf(await client.call('transact', 'Net', insert({}))), await client.refusal('lock', 'a')]).toEqual([
    'not allowed',
    'not allowed',
  ]);
  expect(await backup.appctl('ovsdb-server/sync-status')).toBe(
    'state: backup\nreplicating: unix:a.sock\ndatabase: Net\n',
  );

  await client.call('monitor_cond', 'Net', 0, { Item: { columns: ['name'], select: { initial: false } } });
  await active.appctl('ovsdb-server/remove-remote', `p${active.address}`);
  await active.appctl('ovsdb-server/add-remote', 'punix:side.sock');
  await (await Client.connect(`unix:${sandbox.path('side.sock')}`)).call(
    'transact',
    'Net',
    remove(named('b')),
    update(named('a'), { name: 'c' }),
  );
  expect(await active.stop()).toBe(0);
  active = await start('a');
  expect(Object.values((await client.next())[2].Item)).toEqual(
    expect.arrayContaining([{ delete: null }, { modify: { name: 'c' } }]),
  );

  await backup.appctl('ovsdb-server/disconnect-active-ovsdb-server');
  client = await backup.connect();
  expect(await client.call('transact', 'Net', update([['n', '==', 2n ** 62n]], { n: 1 }))).toEqual([{ count: 1 }]);
  expect([await backup.appctl('exit'), await backup.ended]).toEqual(['', 0]);
});

test('a server that is stopped first sends a slow monitor the last commit', async () => {
  const server = await folderWithSchema().serve(OURS, 'db', ['--create-from=schema', 'db']);
  const slow = await server.connect();
  await slow.call('monitor_cond', 'Net', 0, { Item: {} });
  slow.socket.pause();
  for (let n = 0; n < 100; n++) await server.client.call('transact', 'Net', insert({ name: String(n).padEnd(30_000) }));
  server.kill('SIGTERM');
  await server.client.closed;
  slow.socket.resume();
  await slow.closed;
  expect(slow.heard.flatMap(([, , { Item }]) => Object.keys(Item))).toHaveLength(100);
});
