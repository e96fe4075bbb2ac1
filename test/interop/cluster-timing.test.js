// What a cluster does when a server or etcd is late: behind, busy, slow, silent or frozen.

import { readdirSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Etcd } from '../../dist/ovsdb/cluster/etcd/client.js';
import { Members, standing } from '../support/etcd.js';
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
  select,
  serve,
} from '../support/ovsdb.js';
import { until } from '../support/processes.js';

async function startEtcd() {
  const sandbox = newSandbox();
  const members = await Members.start(sandbox, 1);
  writeFileSync(sandbox.path('schema'), JSON.stringify(NET));
  return {
    members,
    file: members.address('Net'),
    start: (n, ...args) => members.serve(n, 'Net', '--create-from=schema', ...args),
  };
}

/** Until the returned function is called, the watches that this thread starts report nothing. */
function silenceWatches() {
  const { watch } = Etcd.prototype;
  const spy = vi.spyOn(Etcd.prototype, 'watch').mockImplementation(function (requests, watcher) {
    return watch.call(this, requests, { ...watcher, onChange() {} });
  });
  onTestFinished(() => spy.mockRestore());
  return () => spy.mockRestore();
}

test('a select or a new monitor on the leader has every acknowledged commit, although its watch is silent', async () => {
  const { file, start } = await startEtcd();
  const restore = silenceWatches();
  const leader = await open({ file });
  const { client } = await serve(leader);
  const follower = await start(0);
  for (let n = 0; n < 30; n++) {
    await follower.client.call('transact', 'Net', insert({ name: `n${n}` }));
    const where = named(`n${n}`);
    if (n % 2) expect((await client.call('transact', 'Net', select(where)))[0].rows).toHaveLength(1);
    else expect(await client.call('monitor_cond', 'Net', n, { Item: [{ where }] })).toHaveProperty('Item');
  }
  restore();
  await until(async () => {
    await follower.client.call('transact', 'Net', mutate([], ['n', '+=', 1]));
    return leader.heap.logged.some((line) => line.includes('the watch has stopped reporting entries'));
  });
});

test('a server that is behind does not say that it leads until it has caught up', async () => {
  const { start } = await startEtcd();
  const [leader, behind] = [await start(0), await start(1)];
  behind.kill('SIGSTOP');
  for (const operation of items(60, () => ({ note: 'x'.repeat(20_000) })))
    await leader.client.call('transact', 'Net', operation);
  const { index } = await standing(leader.client, 'Net');
  await leader.stop();
  behind.kill('SIGCONT');
  const first = await until(async () => [await standing(behind.client, 'Net')].find(({ leader }) => leader));
  expect(first.index).toBe(index);
});

test('a leader whose thread is blocked for longer than its lease stays the leader', async () => {
  const { file, start } = await startEtcd();
  const database = await open({ file });
  const { client } = await serve(database);
  const other = await start(0);
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 4000);
  expect([(await standing(client, 'Net')).leader, other.output.includes('as the leader')]).toEqual([true, false]);
  await commit(database, insert({}));
});

test('a transaction that outlasts the lease commits beside a busy writer', async () => {
  const { start } = await startEtcd();
  const [slow, busy] = [await start(0), await start(1)];
  await slow.client.call('transact', 'Net', ...items(5000));
  const scans = (count) => Array(count).fill(mutate([['real', '>', 1]], ['n', '+=', 1]));
  let count = 50;
  for (let milliseconds = 0; milliseconds < 300; count *= 2) {
    const began = performance.now();
    await slow.client.call('transact', 'Net', ...scans(count));
    milliseconds = performance.now() - began;
  }
  let isDone = false;
  const writing = (async () => {
    while (!isDone) await busy.client.call('transact', 'Net', mutate(named('item0'), ['n', '+=', 1]));
  })();
  // The last measured run had half of `count`, so this one takes at least three seconds.
  const results = await slow.client.call('transact', 'Net', ...scans(5 * count), insert({ name: 'long' }));
  isDone = true;
  await writing;
  expect([results.length, results.at(-1)]).toEqual([5 * count + 1, { uuid: expect.anything() }]);
});

test('a frozen etcd costs no sockets, and a server with a longer lease stays connected through it', async () => {
  const { members, file, start } = await startEtcd();
  const [patient, hasty] = [await start(0, '--etcd-lease=30'), await start(1)];
  const descriptors = () => readdirSync(`/proc/${hasty.pid}/fd`).length;
  const before = descriptors();
  members.processes[0].kill('SIGSTOP');
  await until(async () => !(await standing(hasty.client, 'Net')).connected);
  await sleep(3000);
  expect(descriptors()).toBeLessThanOrEqual(before + 2);
  expect(await standing(patient.client, 'Net')).toMatchObject({ connected: true, leader: true });
  const waiting = patient.client.call('transact', 'Net', insert({ name: 'waited' }));
  members.processes[0].kill('SIGCONT');
  expect([(await waiting).length, namesIn(await open({ file }))]).toEqual([1, ['waited']]);
});
