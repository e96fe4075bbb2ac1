import { expect, onTestFinished, test, vi } from 'vitest';
import { instances } from '../../../dist/ovsdb/embedded/open-handle.js';
import { liveBytes, newHeap } from '../../support/heaps.js';
import { commit, insert, open, remove } from '../../support/ovsdb.js';
import { until } from '../../support/processes.js';

test('once its reader has left, an idle database purges a large deletion without waiting between steps', async () => {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  const heap = newHeap('release', { maxBytes: 2 ** 29 });
  const database = await open({}, heap);
  onTestFinished(() => vi.useRealTimers());
  const { reader } = instances.get(database).engine.committer;
  const empty = liveBytes(heap);
  await commit(database, ...Array.from({ length: 12_000 }, (_, row) => insert({ name: String(row) })));
  const readView = reader.hold();
  await commit(database, remove([]));
  reader.release(readView);
  expect(liveBytes(heap)).toBeGreaterThan(empty + 2 ** 20);
  // The periodic clean-up runs only this once.
  vi.advanceTimersByTime(250);
  await until(() => liveBytes(heap) < empty + 2 ** 18);
});
