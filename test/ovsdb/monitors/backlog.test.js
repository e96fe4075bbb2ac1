// What slow monitors are owed, tested with recipients that stand in for connections.

import { expect, test } from 'vitest';
import { instances } from '../../../dist/ovsdb/embedded/open-handle.js';
import { Monitor } from '../../../dist/ovsdb/monitors/monitor.js';
import { MonitorSpec } from '../../../dist/ovsdb/monitors/monitor-spec.js';
import { commit, insert, mutate, NET, named, open, remove, update } from '../../support/ovsdb.js';
import { forgetChunks } from '../../support/ovsdb-work.js';

const words = (count) => Array.from({ length: count }, (_, n) => `w${String(n).padStart(4, '0')}`);
const backlogOf = (database) => instances.get(database).monitors.backlog;

/** Returns a monitor whose recipient is backlogged, with `take`, which flushes it and returns the rows' updates. */
function slowMonitor(database, request = {}, version = 2) {
  const { engine, monitors } = instances.get(database);
  let text = '';
  const recipient = {
    isBacklogged: true,
    onBehind() {},
    writeNow() {},
    notify(_, { texts }) {
      text = [...texts].join('');
      return true;
    },
  };
  const monitor = new Monitor(monitors, '"m"', MonitorSpec.parse(engine.schema, { Item: request }, version), recipient);
  function take() {
    text = '';
    monitor.flush(Number.POSITIVE_INFINITY);
    return Object.values(JSON.parse(`{${text}}`).Item ?? {});
  }
  return Object.assign(monitor, { take });
}

test('200 slow monitors hold no more than one, also if they fell behind at different times', async () => {
  const held = [];
  for (const count of [1, 200]) {
    const database = await open();
    const monitors = [];
    for (let n = 0; n < 200; n++) {
      if (n < count) monitors.push(slowMonitor(database, { columns: ['n'] }));
      await commit(database, insert({ name: `item${n}`, n }));
    }
    held.push(backlogOf(database).bytes);
    // This order closes cursors at the start, in the middle and at the end of the backlog.
    for (const n of monitors.keys()) expect(monitors[(n * 77) % count].take()).toHaveLength(200 - ((n * 77) % count));
    expect(backlogOf(database).bytes).toBe(0);
  }
  expect(held[0]).toBeGreaterThan(0);
  expect(held[1]).toBe(held[0]);
});

test('a backlog grows with the rows that differ, and not with the commits', async () => {
  const database = await open();
  const monitor = slowMonitor(database, { columns: ['n'] });
  await commit(database, insert({ name: 'a', n: 100 }));
  const { bytes } = backlogOf(database);
  for (let n = 101; n < 200; n++) {
    await commit(database, update([], { n }), insert({ name: 'passing' }));
    await commit(database, remove(named('passing')));
  }
  expect([backlogOf(database).bytes, monitor.take()]).toEqual([bytes, [{ insert: { n: 199 } }]]);
});

test('a slow monitor gets a large set whose chunks have left the heap since', async () => {
  const database = await open();
  await commit(database, insert({ name: 'wide', words: new Set(words(300)) }));
  await forgetChunks(database);
  const monitor = slowMonitor(database, { columns: ['n', 'words'] }, 1);
  await commit(database, update(named('wide'), { n: 1 }));
  await forgetChunks(database);
  await commit(database, remove());
  expect(monitor.take()).toEqual([{ old: { n: 0, words: ['set', words(300)] } }]);
});

test('slow monitors can be canceled after a conversion has destroyed the chunks of their rows', async () => {
  const database = await open();
  const request = { where: [['n', '==', 1]] };
  await commit(database, insert({ name: 'wide', n: 1 }));
  const first = slowMonitor(database, request);
  await commit(database, update([], { n: 2 }));
  // The backlog leaves this change out, so it does not hold the new chunks' text.
  await commit(database, mutate([], ['words', 'insert', new Set(words(300))]));
  await forgetChunks(database);
  const second = slowMonitor(database, request);
  await commit(database, update(named('wide'), { n: 1 }));
  await database.convert({ ...NET, version: '2.0.0' });
  second.cancel();
  first.cancel();
  expect(backlogOf(database).bytes).toBe(0);
});

test('monitors that are dropped while a commit is being sent are owed nothing', async () => {
  const database = await open();
  const [earlier, sending, later] = [1, 2, 3].map(() => slowMonitor(database));
  Object.assign(sending.recipient, {
    isBacklogged: false,
    notify() {
      earlier.cancel();
      later.cancel();
      return true;
    },
  });
  await commit(database, insert({ name: 'a' }));
  expect([backlogOf(database).bytes, backlogOf(database).dropOldest().length]).toEqual([0, 0]);
});
