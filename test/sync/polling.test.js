// Hosts without `Atomics.waitAsync` poll.

import { spawnSync } from 'node:child_process';
import { expect, test } from 'vitest';

test('an asynchronous wait hears a notify that changes nothing, in a named atomic and in a value', () => {
  const program = `
    delete Atomics.waitAsync;
    const { SharedHeap } = await import('shared-cuckoo');
    const heap = SharedHeap.create();
    const ref = heap.refMap('r', { key: 'u32', value: 'bytes', init: () => new Uint8Array(16) }).ref(1);
    for (const [atomic, zero] of [[heap.atomic('a', 'i32'), 0], [ref.atomic('i32'), 0], [ref.atomic('u64', 8), 0n]]) {
      const heard = atomic.waitAsync(zero, 20_000);
      setTimeout(() => atomic.notify(), 10);
      console.log(await heard, await atomic.waitAsync(zero, 10), atomic.wait(zero, 1));
    }`;
  const { stdout } = spawnSync(process.execPath, ['--input-type=module', '-e', program], { encoding: 'utf8' });
  expect(stdout).toBe('ok timed-out timed-out\n'.repeat(3));
});
