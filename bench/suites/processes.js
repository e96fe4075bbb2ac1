// Two processes on one heap, beside two threads on one, and beside two processes on Redis and on lmdb.

import { existsSync, mkdtempSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { SharedHeap } from 'shared-cuckoo';
import { openHeap } from 'shared-cuckoo/processes';
import { Sandbox, until } from '../../test/support/processes.js';
import { compare, OURS } from '../measure.js';
import { inUnit } from '../ovsdb/figures.js';
import { startPair } from '../processes/pair.js';

const OPTIONS = { maxBytes: 2 ** 25 + 2 ** 23, maxThreads: 4 };
const BATCHED = 'lmdb, 100 a commit';

async function startRedis(sandbox) {
  const socket = sandbox.path('redis.sock');
  // Fails with a clear error if there is none.
  await sandbox.run('redis-server', '--version');
  sandbox.start(['redis-server', '--port', '0', '--unixsocket', socket, '--save', '', '--appendonly', 'no']);
  await until(() => existsSync(socket));
  return socket;
}

/** @param {import('../main.js').Context} context */
export async function* processes({ rounds, ops }) {
  const sandbox = new Sandbox();
  const directory = mkdtempSync('/dev/shm/shared-cuckoo-bench-');
  const heaps = [SharedHeap.create(OPTIONS), openHeap('bench', { ...OPTIONS, directory })];
  const pairs = {};
  const contender = (name, job) => ({ run: () => pairs[name].run(job), ops: 2 * job.count, expected: 2 * job.count });
  const measure = (work, job, peers = {}) =>
    compare(
      { work, rounds: 3 * rounds },
      { [OURS]: contender(OURS, job), threads: contender('threads', job), ...peers },
    );
  try {
    pairs[OURS] = await startPair({ name: 'bench', directory });
    // It has nothing else to do, so that the garbage of the other work is not counted.
    pairs.idle = await startPair({ name: 'idle', directory, options: { maxBytes: 2 ** 23 } });
    pairs.threads = await startPair({ handle: heaps[0].handle });
    pairs.Redis = await startPair({ redis: await startRedis(sandbox) });
    pairs.lmdb = await startPair({ lmdb: join(directory, 'lmdb') });

    for (const [command, prefix] of [
      ['set', 'page'],
      ['get', 'page'],
      ['increment', 'hits'],
    ]) {
      const job = { command, prefix, count: 10_000 };
      const peers = { Redis: contender('Redis', { ...job, loop: 'redis' }) };
      if (command === 'get') peers.lmdb = contender('lmdb', { ...job, loop: 'lmdbGet', count: ops / 5 });
      else {
        peers.lmdb = contender('lmdb', { ...job, loop: 'lmdbWrite', batch: 1, count: 5000 });
        peers[BATCHED] = contender('lmdb', { ...job, loop: 'lmdbWrite', batch: 100 });
      }
      yield await measure(`2 processes: cache ${command}`, { ...job, loop: command, count: ops / 5 }, peers);
    }

    for (const name of [OURS, 'threads']) await pairs[name].run({ loop: 'fillNumbers', count: 0 });
    yield await measure('2 processes: u32 1M, get', { loop: 'getNumbers', count: 2 * ops });
    yield await measure('2 processes: u32 1M, set', { loop: 'setNumbers', count: ops });
    yield await measure('2 processes: lock and unlock a free mutex', { loop: 'lock', count: ops });
    for (const loop of ['wait', 'waitAsync'])
      yield inUnit(await measure(`2 processes: notify until ${loop} returns`, { loop, count: 1000 }), 'µs');
    yield {
      work: 'an idle process that watches a key: CPU',
      unit: 'µs a second',
      samples: { [OURS]: await pairs.idle.idle() },
    };
  } finally {
    await Promise.all(Object.values(pairs).map((pair) => pair.close()));
    for (const heap of heaps) heap.detach();
    await sandbox.close();
    rmSync(directory, { recursive: true });
  }
}
