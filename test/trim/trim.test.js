import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Worker } from 'node:worker_threads';
import { openHeap } from 'shared-cuckoo/processes';
import { trimHeap } from 'shared-cuckoo/trim';
import { describe, expect, onTestFinished, test } from 'vitest';
import { BUILDS, expectSound, newHeap } from '../support/heaps.js';
import { anotherThread, coreOf } from '../support/steps.js';

const MIB = 2 ** 20;
const open = (heap) => heap.map('blocks', { key: 'u32', value: 'bytes' });
const blockOf = (key) => new Uint8Array(1000 + 37 * (key % 500)).fill(1 + (key % 255));

/** Uses about 20 MiB of the heap, and then deletes all but every 500th entry. */
function churn(heap) {
  const map = open(heap);
  for (let key = 0; key < 2000; key++) map.set(key, blockOf(key));
  for (let key = 0; key < 2000; key++) if (key % 500 > 0) map.delete(key);
  return map;
}

function expectIntact(map) {
  expect([...map].filter(([key, value]) => Buffer.compare(value, blockOf(key)) !== 0)).toEqual([]);
}

describe.runIf(process.platform === 'linux')('trimHeap', () => {
  test.each(BUILDS)('gives back what was used and is free, once, and keeps the rest (%s build)', async (build) => {
    const heap = newHeap(build, { maxBytes: 2 ** 32 });
    const map = churn(heap);
    const given = await trimHeap(heap);
    expect(given).toBeGreaterThan(18 * MIB);
    expect(given).toBeLessThan(32 * MIB);
    expect([await trimHeap(heap), map.size, heap.stats().retiredBytes]).toEqual([0, 4, 0]);
    expectIntact(churn(heap));
    expectSound(heap, build);
  });

  test('lowers the resident memory, in a heap that was created before the entry was imported', () => {
    const source = `
      import { SharedHeap } from 'shared-cuckoo';
      const heap = SharedHeap.create({ maxBytes: 2 ** 28 });
      const map = heap.map('m', { key: 'u32', value: 'bytes' });
      const block = new Uint8Array(2 ** 16);
      for (let key = 0; key < 1600; key++) map.set(key, block);
      map.clear();
      const { trimHeap } = await import('shared-cuckoo/trim');
      const before = process.memoryUsage.rss();
      await trimHeap(heap);
      console.log(before - process.memoryUsage.rss());`;
    expect(Number(execFileSync(process.execPath, ['--input-type=module', '-e', source]))).toBeGreaterThan(80 * MIB);
  });

  test('harms no data while workers that trim are terminated', async () => {
    const heap = newHeap('release', { maxBytes: 2 ** 26 });
    const source = `
      const { parentPort, workerData } = require('node:worker_threads');
      const heap = require('shared-cuckoo').SharedHeap.attach(workerData);
      const { trimHeap } = require('shared-cuckoo/trim');
      trimHeap(heap).then(async () => {
        parentPort.postMessage('trimming');
        for (;;) await trimHeap(heap);
      });`;
    for (let round = 0; round < 4; round++) {
      const worker = new Worker(source, { eval: true, workerData: heap.handle });
      await once(worker, 'message');
      const map = churn(heap);
      for (let key = 0; key < 500; key++) map.set(key, blockOf(key));
      await worker.terminate();
      expectIntact(map);
    }
    expect(await trimHeap(heap)).toBeTypeOf('number');
  });

  test('waits for a thread that holds the compactor’s lock, until the lock timeout', async () => {
    const heap = newHeap('checked', { maxBytes: 2 ** 26, lockTimeout: 20 });
    const other = anotherThread(heap);
    onTestFinished(() => other.detach());
    churn(heap);
    coreOf(other).wasm.trimClaim(0, 2 ** 32, 4096);
    await expect(trimHeap(heap)).rejects.toMatchObject({ code: 'ERR_LOCK_TIMEOUT' });
    setImmediate(() => coreOf(other).wasm.trimRelease());
    expect(await trimHeap(heap)).toBeGreaterThan(18 * MIB);
  });

  test('refuses other things, a detached heap, and a heap that processes share', async () => {
    await expect(trimHeap({})).rejects.toThrow('trimHeap: the heap must be a SharedHeap');
    const heap = newHeap();
    const trimming = trimHeap(heap);
    heap.detach();
    await expect(trimming).rejects.toMatchObject({ code: 'ERR_CLOSED' });

    const directory = mkdtempSync(join(tmpdir(), 'trim-'));
    const shared = openHeap('trimmed', { directory, maxBytes: MIB });
    onTestFinished(() => {
      shared.detach();
      rmSync(directory, { recursive: true });
    });
    await expect(trimHeap(shared)).rejects.toMatchObject({ code: 'ERR_UNSUPPORTED', message: /processes share/ });
  });
});
