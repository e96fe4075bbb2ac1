// Open vSwitch's own clients and tools, on our server and our files.

import { readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { formatJson, parseJson } from '../../dist/ovsdb/values/json.js';
import { debian } from '../support/debian.js';
import {
  commit,
  insert,
  items,
  mutate,
  NET,
  named,
  namesIn,
  newSandbox,
  open,
  remove,
  select,
  update,
} from '../support/ovsdb.js';
import { OURS, THEIRS, until } from '../support/processes.js';

const uuid = (n) => `00000000-0000-4000-8000-${String(n).padStart(12, '0')}`;
const ROWS = items(3, (n) => ({ words: new Set(['é', `w${n}`]), options: new Map([['k', 'v']]) })).map((one, n) => ({
  ...one,
  uuid: uuid(n + 1),
}));

async function start(command = OURS) {
  const sandbox = newSandbox();
  writeFileSync(sandbox.path('schema'), JSON.stringify(NET));
  await sandbox.run('ovsdb-tool', 'create', 'db', 'schema');
  const server = await sandbox.serve(command, 'db', ['db']);
  const client = (verb, ...args) => ['ovsdb-client', ...[verb].flat(), server.address, ...args];
  const transact = (...operations) => sandbox.run(client('transact', formatJson(['Net', ...operations])));
  return { sandbox, server, client, transact };
}

/** Runs a scene on both servers, expects the same outcome, and returns it. */
async function onBoth(scene) {
  const [ours, theirs] = [await scene(await start(OURS)), await scene(await start(THEIRS))];
  expect(ours).toEqual(theirs);
  return ours;
}

test('ovsdb-client lists, transacts and dumps', async () => {
  const printed = await onBoth(async ({ sandbox, client, transact }) => [
    await transact(...ROWS, { ...select([], ['name']), sort: ['name'] }),
    await sandbox.run(client('dump', 'Net')),
    await sandbox.run(client('get-schema', 'Net')),
    await sandbox.run(client('wait', 'Net', 'connected')),
    await sandbox.run(client('needs-conversion', 'schema')),
    (await sandbox.run(client('list-dbs'))).split('\n').sort(),
  ]);
  expect(printed[1]).toContain('item2');
});

test.each([['monitor'], ['monitor-cond', '[["n","<",2]]'], ['monitor-cond-since', '[["n","<",2]]']])(
  'ovsdb-client %s',
  async (verb, ...where) => {
    const printed = await onBoth(async ({ sandbox, client, transact }) => {
      await transact(ROWS[0]);
      const monitor = sandbox.start(client(['--format=csv', verb], 'Net', ...where, 'Item', 'name,n,words'));
      const steps = [
        [ROWS[1]],
        [mutate(named('item0'), ['words', 'insert', 'more'])],
        [update(named('item1'), { n: 7 })],
        [remove(named('item0'))],
      ];
      const updates = () => monitor.output.split('row,action').length - 1;
      for (const [index, operations] of steps.entries()) {
        await until(() => updates() > index);
        await transact(...operations);
      }
      await until(() => monitor.output.includes(`${uuid(1)},delete`));
      return monitor.output;
    });
    expect(printed).toContain('more');
  },
);

test('ovsdb-client backs up, restores and converts', async () => {
  const printed = await onBoth(async ({ sandbox, client, transact }) => {
    await transact(...ROWS);
    const backup = await sandbox.run(client('backup', 'Net'));
    await transact(remove(), insert({ name: 'stray' }));
    writeFileSync(sandbox.path('backup'), backup);
    await sandbox.run('sh', '-c', '"$@" < backup', '-', client('restore', 'Net'));
    const { name, words } = NET.tables.Item.columns;
    writeFileSync(
      sandbox.path('smaller'),
      JSON.stringify({ name: 'Net', version: '2.0.0', tables: { Item: { columns: { name, words } } } }),
    );
    await sandbox.run(client('convert', 'smaller'));
    const copy = await open({ schema: sandbox.path('backup') });
    return [
      await transact({ ...select([], ['name', 'words']), sort: ['name'] }),
      await sandbox.run('ovsdb-tool', 'db-version', 'db'),
      namesIn(copy),
    ];
  });
  expect(printed.slice(1)).toEqual(['2.0.0\n', ['item0', 'item1', 'item2']]);
});

test('ovsdb-client locks and steals', async () => {
  const printed = await onBoth(async ({ sandbox, client }) => {
    const holder = sandbox.start(client('lock', 'a'));
    await until(() => holder.output.includes('true'));
    const thief = sandbox.start(client('steal', 'a'));
    await until(() => holder.output.includes('stolen'));
    await thief.stop('SIGKILL');
    await until(() => holder.output.includes('locked\n["a"]'));
    return holder.output;
  });
  expect(printed).toBe('{"locked":true}\nstolen\n["a"]\nlocked\n["a"]\n');
});

test.each(['monitor', 'monitor_cond_since'])('the Python IDL writes, locks and follows by %s', async (method) => {
  const printed = await onBoth(async ({ sandbox, server }) => {
    const script = fileURLToPath(new URL('idl.py', import.meta.url));
    const { stdout, stderr } = await sandbox.try(['python3', '-B', script, 'schema', server.address, method], '', {
      PYTHONPATH: debian('lib/python3/dist-packages'),
    });
    return stdout ? parseJson(stdout) : stderr;
  });
  const row = [2n ** 63n - 1n, ['w'], { k: 'v', k2: 'v2' }, 1];
  expect(printed).toEqual(['success', 'success', [row, row], method === 'monitor' ? ['a', 'é'] : ['é']]);
});

test('ovsdb-tool and we keep out of each other’s open files', async () => {
  const { sandbox, server } = await start(THEIRS);
  await expect(open({ file: sandbox.path('db') })).rejects.toThrow(`locked by process ${server.pid}`);
  await server.stop();
  const database = await open({ file: sandbox.path('db') });
  expect(await sandbox.try(['ovsdb-tool', 'compact', 'db'])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(`locked by pid ${process.pid}`),
  });
  await database.close();
  await sandbox.run('ovsdb-tool', 'compact', 'db');
});

test('ovsdb-tool reads our extreme reals and differences, and we read what it makes of them', async () => {
  const sandbox = newSandbox();
  const reals = [5e-324, -Number.MAX_VALUE, 1e21, 2 ** 62];
  const database = await open({ file: sandbox.path('db') });
  await commit(
    database,
    items(4, (n) => ({ real: reals[n], words: new Set(Array.from({ length: 300 }, (_, n) => `w${n}`)) })),
  );
  await database.compact();
  await commit(database, mutate([], ['words', 'delete', 'w7']));
  await commit(database, remove(named('item0')));
  await database.close();
  expect(readFileSync(sandbox.path('db'), 'utf8')).toContain('_is_diff');
  await sandbox.run('ovsdb-tool', 'compact', 'db');
  const rows = (await open({ file: sandbox.path('db') })).read((view) =>
    [...view.table('Item')].sort((a, b) => a.n - b.n),
  );
  expect(rows.map(({ real, words }) => [real, words.length])).toEqual(
    [-Number.MAX_VALUE, 1e21, 4.61168601842739e18].map((real) => [real, 299]),
  );
});
