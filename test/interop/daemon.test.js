// cuckoo-ovsdb where ovsdb-server stands: its commands, and active and backup with the real one on either side.

import { readFileSync, writeFileSync } from 'node:fs';
import { serveControl } from 'shared-cuckoo/control';
import { expect, onTestFinished, test, vi } from 'vitest';
import { errorOf, insert, items, mutate, NET, named, newSandbox, quietHeap, remove, select } from '../support/ovsdb.js';
import { OURS, THEIRS, until } from '../support/processes.js';

const SERVERS = { ours: OURS, theirs: THEIRS };

async function furnished(...files) {
  const sandbox = newSandbox();
  for (const file of files) {
    writeFileSync(sandbox.path('schema'), JSON.stringify(file === 'other.db' ? { ...NET, name: 'Other' } : NET));
    await sandbox.run('ovsdb-tool', 'create', file, 'schema');
  }
  return sandbox;
}

test('ovs-appctl finds either server by its pidfile, and both print the same', async () => {
  const steps = `list-dbs; add-db other.db; add-db other.db; list-dbs; compact; compact Net; compact x; compact _Server;
    remove-db Other; remove-db x; remove-db _Server; get-db-storage-status Net; get-db-storage-status x; reconnect;
    add-remote punix:more; add-remote punix:more; add-remote db:x; add-remote db:x,y,z; add-remote db:Net,y,z;
    add-remote db:Net,Item,z; list-remotes; remove-remote punix:more; remove-remote punix:more; list-remotes; sync-status;
    get-active-ovsdb-server; connect-active-ovsdb-server; set-active-ovsdb-server unix:nobody; get-active-ovsdb-server;
    get-sync-exclude-tables; set-sync-exclude-tables Net:Part,Net:Item; get-sync-exclude-tables;
    set-active-ovsdb-server-probe-interval 100; connect-active-ovsdb-server; sync-status; disconnect-active-ovsdb-server; sync-status;
    tlog-set Net:Item on; tlog-set Net on; tlog-set N:Item on; tlog-set Net:X on; tlog-set Net:Item x; tlog-list; disable-monitor-cond`;
  const commands = [
    ...steps.split(/;\s+/).map((step) => `ovsdb-server/${step}`),
    'vlog/set jsonrpc:file:dbg',
    'vlog/reopen',
    'exit',
  ];
  const printed = {};
  for (const [name, command] of Object.entries(SERVERS)) {
    const sandbox = await furnished('conf.db', 'other.db');
    await sandbox.run(
      command,
      '--detach',
      '--no-chdir',
      '--pidfile',
      '--log-file',
      '-vconsole:off',
      '--remote=punix:db.sock',
    );
    const pid = Number(readFileSync(sandbox.path('ovsdb-server.pid'), 'utf8'));
    printed[name] = [];
    try {
      expect(await sandbox.run('ovs-appctl', '-t', 'ovsdb-server', 'memory/show')).toMatch(/cells:20 .*monitors:0/);
      expect(await sandbox.run('ovs-appctl', '-t', 'ovsdb-server', 'coverage/show')).toMatch(/^Event coverage/);
      for (const line of commands) {
        const { code, stdout, stderr } = await sandbox.try(['ovs-appctl', '-t', 'ovsdb-server', ...line.split(' ')]);
        printed[name].push([line, code, stdout, stderr.split('\n')[0]]);
      }
    } finally {
      if (printed[name].at(-1)?.[0] !== 'exit') process.kill(pid, 'SIGKILL');
    }
  }
  expect(printed.ours).toEqual(printed.theirs);
});

test('ovs-appctl finds serveControl by its name', async () => {
  const sandbox = newSandbox();
  vi.stubEnv('OVS_RUNDIR', sandbox.folder);
  onTestFinished(() => vi.unstubAllEnvs());
  const server = await serveControl(quietHeap(), { name: 'app' });
  await expect(serveControl(quietHeap(), { name: 'app' })).rejects.toThrow('already serves');
  expect(await sandbox.run('ovs-appctl', '-t', 'app', 'version')).toContain('shared-cuckoo');
  await server.close();
});

test('IPv6 serves the real client', async () => {
  const sandbox = await furnished('db');
  const server = await sandbox.serve(OURS, 'db', ['db', '--remote=ptcp:0:[::1]']);
  const [, port] = await until(() => /listening on port (\d+)/.exec(server.output));
  expect(await sandbox.run('ovsdb-client', 'list-dbs', `tcp:[::1]:${port}`)).toContain('Net');
});

test.each([
  ['ours', 'theirs'],
  ['theirs', 'ours'],
])('%s backs up %s, across a broken link, and they change roles', async (...names) => {
  const sandbox = await furnished('a.db', 'b.db');
  const [second, first] = names.map((name) => SERVERS[name]);
  let active = await sandbox.serve(first, 'a', ['a.db']);
  const transact = async (server, ...operations) => {
    const client = await server.connect();
    return client.call('transact', 'Net', ...operations).finally(() => client.close());
  };
  const rows = async (server) =>
    (
      await transact(server, { ...select([], ['_uuid', 'name', 'n', 'words', 'parts']), sort: ['name'] }).catch(() => [
        {},
      ])
    )[0].rows;
  const agree = () => expect.poll(async () => rows(backup), { timeout: 30_000 });
  const part = { op: 'insert', table: 'Part', 'uuid-name': 'p', row: {} };
  await transact(active, ...items(3000), part, insert({ name: 'big', n: 2n ** 63n - 1n, parts: ['named-uuid', 'p'] }));
  const backup = await sandbox.serve(second, 'b', ['b.db', '--sync-from=unix:a.sock']);
  await agree().toEqual(await rows(active));
  await transact(active, mutate([['n', '<', 9]], ['words', 'insert', 'w']), remove(named('big')));
  await agree().toEqual(await rows(active));
  expect([errorOf(await transact(backup, insert({}))), await backup.appctl('ovsdb-server/sync-status')]).toEqual([
    'not allowed',
    'state: backup\nreplicating: unix:a.sock\ndatabase: Net\n',
  ]);

  await active.stop('SIGKILL');
  await sandbox.run(
    'ovsdb-tool',
    'transact',
    'a.db',
    JSON.stringify(['Net', remove([['n', '>', 5]]), insert({ name: 'meanwhile' })]),
  );
  active = await sandbox.serve(first, 'a', ['a.db']);
  await agree().toEqual(await rows(active));

  await backup.appctl('ovsdb-server/disconnect-active-ovsdb-server');
  await active.appctl('ovsdb-server/set-active-ovsdb-server', 'unix:b.sock');
  await active.appctl('ovsdb-server/connect-active-ovsdb-server');
  await transact(backup, insert({ name: 'reversed' }));
  await expect.poll(() => rows(active), { timeout: 30_000 }).toEqual(await rows(backup));
});

test('an excluded table stays as it is, and a schema that does not fit is not replicated', async () => {
  const schema = {
    name: 'Net',
    tables: Object.fromEntries(['Item', 'Own'].map((name) => [name, { columns: { name: { type: 'string' } } }])),
  };
  const sandbox = await furnished('c.db');
  writeFileSync(sandbox.path('two'), JSON.stringify(schema));
  for (const name of ['a', 'b']) {
    await sandbox.run('ovsdb-tool', 'create', `${name}.db`, 'two');
    await sandbox.run(
      'ovsdb-tool',
      'transact',
      `${name}.db`,
      JSON.stringify(['Net', insert({ name }), { ...insert({ name }), table: 'Own' }]),
    );
  }
  await sandbox.serve(THEIRS, 'a', ['a.db']);
  const backup = await sandbox.serve(OURS, 'b', ['b.db', '--sync-from=unix:a.sock', '--sync-exclude-tables=Net:Own']);
  await until(async () =>
    (await backup.appctl('ovsdb-server/sync-status')).endsWith('database: Net\nexclude: Net:Own\n'),
  );
  const results = await backup.client.call('transact', 'Net', select([], ['name']), {
    ...select([], ['name']),
    table: 'Own',
  });
  expect(results).toEqual([{ rows: [{ name: 'a' }] }, { rows: [{ name: 'b' }] }]);
  const misfit = await sandbox.serve(OURS, 'c', ['c.db', '--sync-from=unix:a.sock']);
  await until(async () =>
    (await misfit.appctl('ovsdb-server/sync-status')).includes(
      'error: unix:a.sock: Net is not replicated: column name of table Own',
    ),
  );
});
