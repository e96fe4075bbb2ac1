import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { commands, coverage, prometheus, stopwatch } from 'shared-cuckoo/diagnostics';
import { expect, test } from 'vitest';
import { cuckooctl, execute, serve, startDaemon, useRunDirectory } from '../support/control.js';
import { newHeap } from '../support/heaps.js';
import { addSampleObjects, BUILT_INS } from '../support/sample-objects.js';

process.env.PATH += `${delimiter}/usr/sbin`;

const ovsAppctl = (...args) => execute('ovs-appctl', args);

test('ovs-appctl runs every one of our commands', async () => {
  const { heap, server } = await serve();
  addSampleObjects(heap);
  expect(Object.keys(await commands(heap).run('list-commands', [], { format: 'json' }))).toEqual(
    Object.keys(BUILT_INS),
  );
  for (const [name, [args, pattern]] of Object.entries(BUILT_INS)) {
    expect(await ovsAppctl('-t', server.path, name, ...args), name).toEqual({
      status: 0,
      stdout: expect.stringMatching(pattern),
      stderr: '',
    });
  }
  commands(heap).register('odd', () => 'a\0b\ud800');
  commands(heap).register('exit', () => server.close());
  expect((await ovsAppctl('-t', server.path, 'odd')).stdout).toBe('a\ufffd0000b\ufffdd800\n');
  expect(await ovsAppctl('-t', server.path, 'nope')).toMatchObject({
    status: 2,
    stderr: expect.stringMatching(/^"nope" is not a valid command.*\novs-appctl: /),
  });
  expect([await ovsAppctl('-t', server.path, 'exit'), existsSync(server.path)]).toEqual([
    { status: 0, stdout: '', stderr: '' },
    false,
  ]);
});

test('cuckooctl and ovs-appctl agree about a real ovsdb-server', async () => {
  const folder = useRunDirectory();
  const [schema, database] = [join(folder, 'schema.json'), join(folder, 'db')];
  writeFileSync(
    schema,
    JSON.stringify({ name: 'Test', version: '1.0.0', tables: { t: { columns: { a: { type: 'string' } } } } }),
  );
  execFileSync('ovsdb-tool', ['create', database, schema]);
  const flags = ['--pidfile', '-vsyslog:off', '--no-chdir', `--remote=punix:${join(folder, 'db.sock')}`];
  const daemon = await startDaemon('ovsdb-server', [database, ...flags], join(folder, 'ovsdb-server.pid'));
  const socket = join(folder, `ovsdb-server.${daemon.child.pid}.ctl`);
  await expect.poll(async () => (await ovsAppctl('-t', socket, 'version')).status, { timeout: 60_000 }).toBe(0);

  const calls = [
    ['list-commands'],
    ['version'],
    ['vlog/set', 'reconnect:console:dbg'],
    ['vlog/list'],
    ['vlog/list-pattern'],
    ['memory/show'],
    ['ovsdb-server/list-dbs'],
    ['coverage/read-counter', 'lockfile_lock'],
    ['coverage/read-counter', 'nöne'],
    ['coverage/read-counter'],
    ['version', 'extra'],
    ['vlog/set', 'nope'],
    ['vlog/reopen'],
    ['nope'],
  ];
  const statuses = new Set();
  for (const target of ['ovsdb-server', socket]) {
    for (const call of calls) {
      const theirs = await ovsAppctl('-t', target, ...call);
      statuses.add(theirs.status);
      expect(await cuckooctl('-t', target, ...call), call.join(' ')).toEqual({
        ...theirs,
        stderr: theirs.stderr.replace('ovs-appctl:', 'cuckooctl:'),
      });
    }
  }
  expect(statuses).toEqual(new Set([0, 2]));
  for (const args of [
    ['-t', 'absent', 'version'],
    ['-t', join(folder, 'absent'), 'version'],
    ['-t', socket],
  ]) {
    expect([(await cuckooctl(...args)).status, (await ovsAppctl(...args)).status]).toEqual([1, 1]);
  }
  expect([(await cuckooctl('-t', 'ovsdb-server', 'exit')).status, await daemon.exited]).toEqual([0, [0, null]]);
});

test('promtool accepts the metrics, whatever the names', () => {
  const heap = newHeap();
  const check = (input) => spawnSync('promtool', ['check', 'metrics'], { input, encoding: 'utf8' });
  expect(check(prometheus(heap))).toMatchObject({ status: 0, stderr: '' });
  for (const name of ['plain', 'a"b\\', 'line\nbreak\r', '日本 {x="y"}', '\ud800', '\ud801', '\\ud800', '\0']) {
    heap.map(name, { key: 'u32', value: 'u32' });
    heap.refMap(`${name} refs`, { key: 'u32', value: 'u32', init: Number });
    coverage(heap, name).inc();
    stopwatch(heap, name).record(1e-7);
    stopwatch(heap, `${name} unused`);
  }
  const metrics = Buffer.from(prometheus(heap)).toString();
  expect(check(metrics)).toMatchObject({ status: 0, stderr: '' });
  const series = metrics
    .split('\n')
    .filter((line) => line && !line.startsWith('#'))
    .map((line) => line.replace(/ \S+$/, ''));
  expect(new Set(series).size).toBe(series.length);
  expect(check(`${metrics}broken{name="a"b"} 1\n`).status).not.toBe(0);
});
