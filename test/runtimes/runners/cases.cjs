// What a user's test file does, under any runner. Each runner's file passes in the package as it loads it.

const { once } = require('node:events');
const { Worker } = require('node:worker_threads');

module.exports = ({ SharedHeap }, { test, expect }) =>
  test('attaches a worker’s handle, and recovers the worker', async () => {
    const worker = new Worker(require.resolve('./worker.cjs'));
    try {
      const [handle] = await once(worker, 'message');
      expect(handle.module instanceof WebAssembly.Module).toBe(false);
      const heap = SharedHeap.attach(handle);
      const map = heap.map('m', { key: 'string', value: 'bytes' });
      expect([...map.get('long key '.repeat(9))]).toEqual([1, 2]);
      expect([...map.set('buffer', Buffer.from([3])).keys()].sort()).toEqual(['buffer', 'long key '.repeat(9)]);
      // Earlier files have left no watchers of their own.
      expect(worker.listenerCount('exit')).toBe(1);
      await worker.terminate();
      expect([heap.stats().threads, heap.mutex('mutex').tryLock().ownerDied]).toEqual([1, true]);
    } finally {
      await worker.terminate();
    }
  }, 60_000);
