import { open as openFile } from 'node:fs/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { commit, insert, namesIn, newSandbox, open } from '../../support/ovsdb.js';

test('a durable commit is neither answered nor visible until the file has been synced', async () => {
  const file = newSandbox().path('net.db');
  const database = await open({ file });
  const handle = await openFile(file);
  const prototype = Object.getPrototypeOf(handle);
  await handle.close();
  const { datasync } = prototype;
  const events = [];
  const spy = vi.spyOn(prototype, 'datasync').mockImplementation(async function () {
    await datasync.call(this);
    events.push(`synced with [${namesIn(database)}] visible`);
  });
  onTestFinished(() => spy.mockRestore());

  await commit(database, insert({ name: 'a' }));
  events.push('answered a');
  await commit(database, insert({ name: 'b' }), { op: 'commit', durable: true });
  events.push('answered b');
  expect(events).toEqual(['answered a', 'synced with [a] visible', 'answered b']);
});
