// Connections take turns, one that is behind with reading is still heard, and long stalls are logged.

import { once } from 'node:events';
import { PassThrough } from 'node:stream';
import { expect, test, vi } from 'vitest';
import { Gate } from '../../../dist/ovsdb/reads/gate.js';
import { StallLog } from '../../../dist/ovsdb/server/stall-log.js';
import { Outbox } from '../../../dist/ovsdb/transport/outbox.js';
import { sendTexts } from '../../../dist/ovsdb/transport/streaming.js';
import { useClock, useFakeTimers } from '../../support/clock.js';
import { commit, insert, items, newSandbox, open, serve, update } from '../../support/ovsdb.js';
import { until } from '../../support/processes.js';

const turn = () => new Promise(setImmediate);

/** Serves a database on a Unix socket, whose buffers are small, and do not grow. */
async function start() {
  const database = await open();
  return { database, ...(await serve(database, { remotes: [`punix:${newSandbox().path('sock')}`] })) };
}

/** Makes all work seem slow: each look at the clock moves it on. */
function slowDown(milliseconds) {
  const clock = useClock();
  performance.now = () => {
    clock.advance(milliseconds);
    return clock.now;
  };
}

test('a client is answered in the middle of another’s pipeline', async () => {
  const { client, connect } = await start();
  const other = await connect();
  slowDown(1);
  client.socket.cork();
  const replies = Array.from({ length: 300 }, () => client.call('list_dbs'));
  client.socket.uncork();
  await replies[0];
  await other.call('list_dbs');
  expect(client.order.length).toBeLessThan(100);
  await Promise.all(replies);
});

test('a client that reads more slowly than others write has its own requests answered', async () => {
  const { client, database } = await start();
  await commit(database, items(100));
  await client.call('monitor_cond', 'Net', 0, { Item: {} });
  client.socket.on('data', () => client.socket.pause()).pause();
  let isAnswered = false;
  for (let round = 0; round < 200 && !isAnswered; round++) {
    await commit(database, update([], { note: String(round).padEnd(4000) }));
    if (round === 5) client.call('transact', 'Net', insert({})).then(() => (isAnswered = true));
    await once(client.socket.resume(), 'data');
    await turn();
  }
  expect(isAnswered).toBe(true);
});

test('a client that is behind hears of a lock before the replies to its later requests', async () => {
  const { client, connect } = await start();
  const [owner, next] = [await connect(), await connect()];
  for (const each of [owner, client, next]) await each.call('lock', 'a');
  const echo = client.call('echo', 'x'.repeat(2 ** 21));
  await once(client.socket, 'data');
  client.socket.pause();
  await owner.call('unlock', 'a');
  const replies = Promise.all([echo, client.call('unlock', 'a'), client.call('lock', 'a')]);
  await owner.call('echo');
  client.socket.resume();
  expect((await replies)[2]).toEqual({ locked: false });
  await client.call('echo');
  expect(client.order).toEqual(['reply', 'reply', 'locked', 'reply', 'reply', 'reply']);
});

test('a client that has ended its side may take its time over the last reply', async () => {
  const { client, connect } = await start();
  const other = await connect();
  useFakeTimers('setTimeout', 'clearTimeout');
  client.socket.pause();
  const replies = Promise.all(Array.from({ length: 16 }, () => client.call('echo', 'x'.repeat(28_000))));
  await new Promise((resolve) => client.socket.end(resolve));
  for (let round = 0; round < 50; round++) await other.call('echo');
  vi.advanceTimersByTime(60_000);
  client.socket.resume();
  expect((await replies).length).toBe(16);
});

test('long work that makes no text stops when its connection has closed', async () => {
  const socket = new PassThrough();
  const outbox = new Outbox(socket, { onGrowth() {}, onRoom() {}, onFailure: expect.unreachable });
  slowDown(4);
  let steps = 0;
  function* work() {
    for (; steps < 1000; steps++) yield '';
  }
  sendTexts(outbox, { opening: '[', closing: ']' }, work(), { heldBytes: 1 });
  await turn();
  socket.destroy();
  await until(() => outbox.heldBytes === 0);
  expect(steps).toBeLessThan(10);
});

test('a stall is logged with the client and its request', async () => {
  const { client, database } = await start();
  const [clock, { stringify }] = [useClock(), JSON];
  // Formatting the list of databases seems to take two seconds.
  const spy = vi.spyOn(JSON, 'stringify').mockImplementation((value) => {
    if (Array.isArray(value) && value.includes('_Server')) clock.advance(2000);
    return stringify(value);
  });
  await client.call('list_dbs', 'one\ntwo').finally(() => spy.mockRestore());
  expect(database.heap.logged).toContainEqual(
    expect.stringMatching(/^a stall of 2000 ms: a message from punix:.*: unix#\d+: "list_dbs" \["one\\ntwo"\]$/),
  );
});

test('a late event loop is logged, unless its cause has been', () => {
  useFakeTimers('setInterval', 'clearInterval');
  const [clock, lines] = [useClock(), []];
  const stalls = new StallLog({ warn: (line) => lines.push(line) });
  const tick = (lateMs) => {
    clock.advance(250 + lateMs);
    vi.advanceTimersByTime(250);
  };
  tick(900);
  stalls.report('a cause', 60_000);
  tick(60_000);
  tick(60_000);
  stalls.close();
  tick(60_000);
  expect(lines).toEqual([
    'a stall of 60000 ms: a cause',
    expect.stringMatching(/^a stall of 60000 ms: the process was/),
  ]);
});

test('a gate lets waiters in by order, as places are given up', async () => {
  const gate = new Gate(2);
  const entered = [];
  const leaving = [0, 1, 2, 3].map((n) => gate.enter().finally(() => entered.push(n)));
  const leave = await leaving[1];
  leave();
  leave();
  await leaving[2];
  await new Promise(setImmediate);
  expect(entered).toEqual([0, 1, 2]);
});
