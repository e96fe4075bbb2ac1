// `--config-file` and `ovsdb-server/reload`.

import { readFileSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { readConfig } from '../../../dist/ovsdb/command/config-file.js';
import {
  CONFIG,
  commit,
  configure,
  errorOf,
  insert,
  items,
  NET,
  newSandbox,
  open,
  select,
  serve,
} from '../../support/ovsdb.js';
import { Client } from '../../support/ovsdb-client.js';
import { OURS, until } from '../../support/processes.js';
import { startProxy } from '../../support/proxy.js';
import { connectedClient } from '../../support/relays.js';

const MAIN = { 'punix:main': null };
const write = async (client, name) =>
  errorOf(await client.call('transact', name, insert({ name: crypto.randomUUID() })));
const count = async (client, name) => (await client.call('transact', name, select()))[0].rows.length;

/** A server whose folder has the empty databases A and B. */
async function start(config, ...flags) {
  const sandbox = newSandbox();
  for (const name of ['A', 'B'])
    await (await open({ file: sandbox.path(`${name}.db`), schema: { ...NET, name } })).close();
  const save = (next) =>
    writeFileSync(sandbox.path('config'), typeof next === 'string' ? next : JSON.stringify(next, null, 1));
  save(config);
  const server = sandbox.start([...OURS, '--config-file=config', '--unixctl=ctl', ...flags]);
  const connect = (name = 'main') => Client.connect(`unix:${sandbox.path(name)}`);
  const control = await until(() =>
    server.exitCode === null ? connect('ctl').catch(() => {}) : Promise.reject(new Error(server.output)),
  );
  const appctl = (name, ...args) => control.call(`ovsdb-server/${name}`, ...args);
  function reload(next) {
    save(next);
    return appctl('reload');
  }
  return { sandbox, server, connect, appctl, reload };
}

async function sourceOf(name, rows) {
  const database = await open({ schema: { ...NET, name } });
  await commit(database, items(rows));
  return Object.assign(await startProxy((await serve(database)).server.addresses[0]), { database });
}

test('a reload adds, changes and removes only what differs', async () => {
  const { connect, appctl, reload } = await start({ remotes: MAIN, databases: { 'A.db': null } });
  const client = await connect();
  await client.call('monitor', 'A', 0, { Item: {} });
  await reload({
    remotes: { ...MAIN, 'punix:more': { 'read-only': true, dscp: 48 } },
    databases: { './A.db': {}, 'B.db': { 'service-model': 'standalone' } },
  });
  const other = await connect('more');
  expect([await write(other, 'B'), await appctl('list-remotes')]).toEqual(['not allowed', 'punix:main\npunix:more\n']);
  await reload({ remotes: { ...MAIN, 'punix:more': {} }, databases: { 'A.db': null, 'B.db': null } });
  expect(await write(other, 'B')).toBeUndefined();
  await reload({ remotes: { ...MAIN, 'punix:more': {} }, databases: { 'A.db': null } });
  await other.closed;
  await reload({ remotes: MAIN, databases: { 'A.db': null } });
  await expect(connect('more')).rejects.toThrow();
  expect([await write(client, 'A'), client.heard.length, await appctl('list-dbs')]).toEqual([
    undefined,
    1,
    'A\n_Server\n',
  ]);
  for (const command of [['add-db', 'B.db'], ['remove-remote', 'punix:main'], ['connect-active-ovsdb-server']])
    await expect(appctl(...command)).rejects.toThrow('ovsdb-server/reload');
});

test('a file that does not parse changes nothing, and a part that fails does not stop the rest', async () => {
  const { appctl, reload, connect } = await start({ remotes: MAIN, databases: { 'A.db': null } });
  await expect(reload('{"remotes": {},\n "databases": {"B.db": null,}}')).rejects.toThrow(/config: line 2, column 29/);
  await expect(reload({ databases: { 'B.db': { backup: 1 } } })).rejects.toThrow(/line 4: .*B.db.*backup/);
  expect([await appctl('list-dbs'), await appctl('list-remotes')]).toEqual(['A\n_Server\n', 'punix:main\n']);
  const partly = { remotes: { ...MAIN, 'punix:no/folder': null }, databases: { 'missing.db': null, 'B.db': null } };
  await expect(reload(partly)).rejects.toThrow(/line 7: .*missing.db does not exist.*line 4: .*cannot listen/s);
  expect(await write(await connect(), 'B')).toBeUndefined();
});

test('each database has a role of its own, which a reload changes without dropping a client', async () => {
  const [a, r1, r2] = [await sourceOf('A', 1), await sourceOf('R', 2), await sourceOf('R', 3)];
  const config = (backup, relayed, probe) => ({
    remotes: MAIN,
    databases: {
      'A.db': {
        'service-model': 'active-backup',
        backup,
        source: { [a.address]: { 'inactivity-probe': probe } },
        'exclude-tables': ['Part'],
      },
      'B.db': null,
      R: { 'service-model': 'relay', source: { [relayed.address]: { 'max-backoff': probe } } },
    },
  });
  const server = await start(config(true, r1, 5000));
  const client = await connectedClient(server, 'R');
  await until(async () => (await count(client, 'A')) === 1);
  expect(await server.appctl('sync-status')).toBe(
    `database: A\nstate: backup\nreplicating: ${a.address}\nexclude: A:Part\n`,
  );
  expect([await write(client, 'A'), await write(client, 'B'), await count(client, 'R')]).toEqual([
    'not allowed',
    undefined,
    2,
  ]);
  await server.reload(config(true, r1, 9000));
  await commit(a.database, insert({}));
  await until(async () => (await count(client, 'A')) === 2);
  expect([await write(client, 'R'), a.connections, r1.connections]).toEqual([undefined, 1, 1]);
  await commit(r2.database, insert({}));
  await server.reload(config(false, r2, 9000));
  await until(async () => (await count(client, 'R')) === 4);
  expect([await write(client, 'A'), await server.appctl('sync-status')]).toEqual([
    undefined,
    'database: A\nstate: active\n',
  ]);
  await server.reload(config(true, r2, 9000));
  await until(async () => (await count(client, 'A')) === 2);
});

test('after a crash, a server starts again with what its last reload could apply', async () => {
  const { sandbox, server, connect, reload } = await start(
    { remotes: MAIN, databases: { 'A.db': null } },
    '--monitor',
    '--pidfile=pid',
  );
  onTestFinished(() => server.stop());
  await expect(reload({ remotes: MAIN, databases: { 'B.db': null, 'missing.db': null } })).rejects.toThrow(
    'missing.db',
  );
  process.kill(Number(readFileSync(sandbox.path('pid'))), 'SIGABRT');
  await until(() => server.output.includes('started again after a crash'));
  expect(await (await connect()).call('list_dbs')).toEqual(['_Server', 'B']);
});

test('a row of a `db:` remote does not make a read-only remote writable', async () => {
  const remotes = { ...MAIN, 'punix:reader': { 'read-only': true }, 'db:Config,Root,remotes': null };
  const file = newSandbox().path('config.db');
  const database = await open({ file, schema: CONFIG });
  await configure(database, { target: 'punix:reader' });
  await database.close();
  const { connect } = await start({ remotes, databases: { 'A.db': null, [file]: null } });
  expect(await write(await connect('reader'), 'A')).toBe('not allowed');
});

function read(bytes) {
  const path = newSandbox().path('config');
  writeFileSync(path, bytes);
  return readConfig(path, '/base');
}

test.each([
  ['a byte-order mark and CRLF', (text) => `\ufeff${text.replaceAll('\n', '\r\n')}`],
  ['UTF-16', (text) => Buffer.from(`\ufeff${text}`, 'utf16le')],
])('%s does no harm', (_, encode) => {
  const text =
    '{\n"remotes": {"pssl:1": {"role": "é"}},\n"databases": {"a.db": null, "etcd:N:h:1": {"service-model": "clustered"}}}';
  expect(read(encode(text))).toMatchObject({
    remotes: [{ target: 'pssl:1', options: { role: 'é' } }],
    databases: [
      { location: '/base/a.db', model: 'standalone', place: expect.stringContaining('line 3') },
      { location: 'etcd:N:h:1', model: 'clustered' },
    ],
  });
});

test.each([
  ['', 'line 1, column 1'],
  ['[]', 'expected an object'],
  ['{"remote": {}}', '"remote": there is no such member'],
  ['{"remotes": {},\n"remotes": {}}', 'line 2: "remotes" is given twice'],
  ['{"remotes": ["ptcp:1"]}', '"remotes": expected an object'],
  ['{"remotes": {"pctp:1": null}}', '"pctp:1": the remote'],
  ['{"remotes": {"ptcp:1": {"inactivity-probe": "5"}}}', '"inactivity-probe": expected an integer'],
  ['{"remotes": {"ptcp:1": {"readonly": true}}}', '"readonly": there is no such member'],
  ['{"databases": {"a": null, "./a": null}}', 'given twice'],
  ['{"databases": {"a": {"service-model": "clustered"}}}', 'only if'],
  ['{"databases": {"a": {"service-model": "backup"}}}', 'expected standalone'],
  ['{"databases": {"a": {"source": {"unix:x": null}}}}', 'standalone has no such member'],
  ['{"databases": {"a": {"service-model": "relay"}}}', 'a relay needs a source'],
  ['{"databases": {"a.db": {"service-model": "relay"}}}', "by its schema's name"],
  ['{"databases": {"a": {"service-model": "relay", "source": {"unix:x": null, "unix:y": null}}}}', 'exactly one'],
  ['{"databases": {"a": {"service-model": "relay", "source": {"unix:x": {"role": "r"}}}}}', 'no such member'],
  ['{"databases": {"a": {"service-model": "active-backup", "backup": true}}}', 'a backup needs a source'],
])('the file %j is refused, with the place', (text, message) => {
  expect(() => read(text)).toThrow(message);
});

test.each(['a.db', '--remote=punix:x', '--sync-from=unix:x', '--active'])(
  'it excludes the argument %s',
  async (argument) => {
    const { code, stderr } = await newSandbox().try([...OURS, '--config-file=config', argument]);
    expect([code, stderr]).toEqual([1, expect.stringContaining('mutually exclusive')]);
  },
);
