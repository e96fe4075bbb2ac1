// The habits of ovsdb-server that scripts rely on, and the command's smaller options.

import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { parseOptions } from '../../../dist/ovsdb/command/options.js';
import { insert, mutate, NET, newSandbox, open, remove, update, waitFor } from '../../support/ovsdb.js';
import { Client } from '../../support/ovsdb-client.js';
import { OURS, until } from '../../support/processes.js';

const CREATE = ['--create-from=schema', 'net.db'];

function withSchema(schema = NET) {
  const sandbox = newSandbox();
  writeFileSync(sandbox.path('schema'), JSON.stringify(schema));
  return sandbox;
}

test.each([
  [['--run=true']],
  [['--detach', '--log-file', '-vfile', '-vvlog:off']],
  [['--detach', '--monitor', '--log-file', '-vfile', '-vvlog:off']],
])('a good start with %j prints nothing', async (flags) => {
  const sandbox = withSchema();
  const outcome = await sandbox.try([...OURS, ...CREATE, '--remote=punix:db.sock', '--unixctl=ctl', ...flags]);
  if (flags.includes('--detach')) {
    await (await Client.connect(`unix:${sandbox.path('ctl')}`)).call('exit');
    expect(readFileSync(sandbox.path('ovsdb-server.log'), 'utf8')).toContain('shared-cuckoo');
  }
  expect(outcome).toEqual({ code: 0, stdout: '', stderr: '' });
});

test.each(['pnuix:x', 'db:Net,Item,nothing', 'punix:no/folder'])(
  'a start with the remote %s leaves no database',
  async (remote) => {
    const sandbox = withSchema();
    const start = () => sandbox.try([...OURS, ...CREATE, `--remote=${remote}`]);
    expect([(await start()).code, existsSync(sandbox.path('net.db'))]).toEqual([1, false]);
    await (await open({ file: sandbox.path('net.db') })).close();
    expect([(await start()).code, existsSync(sandbox.path('net.db'))]).toEqual([1, true]);
  },
);

test('a conversion ends a client that is not change-aware without answering its waiting transaction', async () => {
  const server = await withSchema().serve(OURS, 'server', CREATE);
  const [aware, unaware] = [await server.connect(), await server.connect()];
  await aware.call('set_db_change_aware', true);
  const outcomes = [aware, unaware].map((client) =>
    client.call('transact', 'Net', waitFor('x')).catch(({ message }) => /canceled/.test(message)),
  );
  for (const client of [aware, unaware]) await client.call('echo');
  await aware.call('convert', 'Net', NET);
  expect(await Promise.all(outcomes)).toEqual([true, false]);
});

test('`tlog-set` logs a table’s changes, one line each', async () => {
  const server = await withSchema().serve(OURS, 'server', CREATE);
  const transact = (operation) => server.client.call('transact', 'Net', operation);
  await server.appctl('ovsdb-server/tlog-set', 'Net:Item', 'on');
  for (const operation of [insert({ name: 'a\nb' }), update([], { n: 1 }), remove()]) await transact(operation);
  await server.appctl('ovsdb-server/tlog-set', 'Net:Item', 'off');
  await transact(insert({}));
  await server.stop();
  expect(server.output.match(/(?<=transaction\|INFO\|).*/g)).toEqual([
    expect.stringMatching(/^table:Item,op:inserted,_uuid:.*,name:"a\\+nb"/),
    expect.stringMatching(/^table:Item,op:updated,_uuid:[\da-f-]+,n:1$/),
    expect.stringMatching(/^table:Item,op:deleted,/),
  ]);
});

test('`disable-monitor-cond` leaves only the plain monitor', async () => {
  const server = await withSchema().serve(OURS, 'server', CREATE);
  await server.appctl('ovsdb-server/disable-monitor-cond');
  await server.client.closed;
  const client = await server.connect();
  for (const method of ['monitor_cond', 'monitor_cond_since'])
    await expect(client.call(method, 'Net', 0, {})).rejects.toThrow('unknown method');
  expect(await client.call('monitor', 'Net', 0, { Item: {} })).toEqual({});
});

test.each([
  [[], true],
  [['--disable-file-column-diff'], false],
])('with %j, the file has differences: %s', async (flags, hasDifferences) => {
  const sandbox = withSchema();
  const { client } = await sandbox.serve(OURS, 'server', [...CREATE, ...flags]);
  await client.call('transact', 'Net', insert({ words: ['set', Array.from({ length: 100 }, (_, n) => `word${n}`)] }));
  await client.call('transact', 'Net', mutate([], ['words', 'insert', 'more']));
  await until(() => readFileSync(sandbox.path('net.db'), 'utf8').includes('"more"'));
  expect(readFileSync(sandbox.path('net.db'), 'utf8').includes('_is_diff')).toBe(hasDifferences);
});

test('new options take no abbreviation from older ones', () => {
  expect(parseOptions(['--pri=k', '--ssl-cipher=c', '--ssl-ciphersu=s', '--prin=f'])).toMatchObject({
    tls: { privateKey: 'k', ciphers: 'c', ciphersuites: 's' },
    typescriptOf: 'f',
  });
});

test('`--print-typescript` gives a module with the same schema, whatever its text', async () => {
  const columns = {
    type: { type: { key: { type: 'string', enum: ['set', ["it's", 'a"b\\', "\\'", '*/ `\n\u2028']] } } },
    columns: { type: { key: { type: 'integer', maxInteger: 2 ** 62 }, min: 0, max: 3 }, mutable: false },
  };
  const sandbox = withSchema({ ...NET, tables: { ...NET.tables, tables: { columns } } });
  const database = await open({ file: sandbox.path('net.db'), schema: sandbox.path('schema') });
  const text = await sandbox.run(OURS, '--print-typescript=net.db');
  writeFileSync(sandbox.path('schema.mjs'), text.replace('shared-cuckoo/ovsdb', pathToFileURL('dist/ovsdb/index.js')));
  expect((await open(await import(sandbox.path('schema.mjs')))).schema).toEqual(database.schema);
  expect([await sandbox.run(OURS, '--print-typescript=schema'), text]).toEqual([
    text,
    expect.stringContaining('4611686018427388000n'),
  ]);
});

test('`--no-dbs` starts without the default database', async () => {
  const { client } = await newSandbox().serve(OURS, 'server', ['--no-dbs']);
  expect(await client.call('list_dbs')).toEqual(['_Server']);
});

test.each([
  ['the databases’ folder', (sandbox) => ({ OVS_DBDIR: sandbox.folder }), newSandbox],
  ['the current folder', () => ({ OVS_DBDIR: newSandbox().folder }), (sandbox) => sandbox],
])('a configuration file is found in %s', async (_, envOf, homeOf) => {
  const sandbox = newSandbox();
  writeFileSync(sandbox.path('config'), '{}');
  const outcome = await homeOf(sandbox).try([...OURS, '--config-file=config', '--run=true'], '', envOf(sandbox));
  expect(outcome).toEqual({ code: 0, stdout: '', stderr: '' });
});
