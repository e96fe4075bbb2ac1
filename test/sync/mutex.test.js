import { expect, test } from 'vitest';
import { codeOf, newHeap, thrownBy } from '../support/heaps.js';
import { newSignals, race, reached, signal, spawn, times } from '../support/workers.js';

const tick = (milliseconds = 0) => new Promise((resolve) => setTimeout(resolve, milliseconds));

test('excludes threads, whichever way they lock', async () => {
  const task = async ({ heap, index, plain }) => {
    const mutex = heap.mutex('m');
    for (let n = 0; n < 20_000; n++) {
      const guard = index === 0 ? await mutex.lockAsync() : (index === 1 && mutex.tryLock()) || mutex.lock();
      const before = plain[0];
      for (let spin = 0; spin < 20; spin++) plain[1]++;
      plain[0] = before + 1;
      guard.unlock();
    }
  };
  const plain = newSignals();
  await race(newHeap(), times(4, task), { plain });
  expect([plain[0], plain[1]]).toEqual([80_000, 1_600_000]);
});

test('a guard unlocks once', () => {
  const mutex = newHeap().mutex('m');
  const guard = mutex.lock();
  expect([guard.ownerDied, mutex.tryLock(), codeOf(() => mutex.lock())]).toEqual([false, undefined, 'ERR_DEADLOCK']);
  guard.unlock();
  const next = mutex.tryLock();
  guard[Symbol.dispose]();
  expect([codeOf(() => guard.unlock()), mutex.tryLock()]).toEqual(['ERR_CLOSED', undefined]);
  next[Symbol.dispose]();
  expect(mutex.tryLock()).toBeDefined();
});

test('withLock releases after a result, an error or a promise', async () => {
  const mutex = newHeap().mutex('m');
  expect(mutex.withLock(() => mutex.tryLock() ?? 'held')).toBe('held');
  expect(() => mutex.withLock(() => JSON.parse('{'))).toThrow(SyntaxError);
  expect(await mutex.withLock(() => tick().then(() => mutex.tryLock() ?? 'still held'))).toBe('still held');
  expect(mutex.tryLock()).toBeDefined();
});

test('one thread’s lockAsync calls take turns, in order', async () => {
  const mutex = newHeap().mutex('m');
  const order = [];
  await Promise.all(
    Array.from({ length: 300 }, async (_, n) => {
      const guard = await mutex.lockAsync();
      order.push(n);
      if (n % 10 === 0) await tick();
      order.push(n);
      guard.unlock();
    }),
  );
  expect(order).toEqual(Array.from({ length: 600 }, (_, n) => n >> 1));
});

test('a timeout names the holder, and a holder that detaches is reported to the next one', async () => {
  const heap = newHeap('release', { lockTimeout: 30 });
  const signals = newSignals();
  const worker = spawn(
    heap,
    ({ heap, signals, signal, waitFor }) => {
      heap.mutex('m').lock();
      signals[2] = heap.threadId;
      signal(signals, 0);
      waitFor(signals, 1);
      heap.detach();
    },
    { signals },
  );
  await reached(signals, 0);
  const mutex = heap.mutex('m');
  const timeout = {
    code: 'ERR_LOCK_TIMEOUT',
    holder: signals[2],
    message: expect.stringContaining(`thread ${signals[2]}`),
  };
  expect(thrownBy(() => mutex.lock())).toMatchObject(timeout);
  for (const { reason } of await Promise.allSettled([mutex.lockAsync(), mutex.lockAsync()]))
    expect(reason).toMatchObject(timeout);
  signal(signals, 1);
  expect(mutex.withLock((guard) => guard.ownerDied, { timeout: Number.POSITIVE_INFINITY })).toBe(true);
  expect(mutex.lock().ownerDied).toBe(false);
  await worker.result;
});

test('two threads that lock in opposite orders get ERR_DEADLOCK', async () => {
  const task = ({ heap, index, signals, signal, waitFor }) =>
    heap.mutex(`m${index}`).withLock(() => {
      signal(signals, 0);
      waitFor(signals, 0, 2);
      try {
        return heap.mutex(`m${1 - index}`).withLock(() => 'done');
      } catch (error) {
        return error.code;
      }
    });
  const outcomes = await race(newHeap('release', { lockTimeout: 60_000 }), times(2, task), { signals: newSignals() });
  expect(outcomes.sort()).toEqual(['ERR_DEADLOCK', expect.stringMatching(/^(done|ERR_DEADLOCK)$/)]);
});

test('threads that lock in one order never get ERR_DEADLOCK', async () => {
  const task = ({ heap, random }) => {
    const mutexes = [0, 1, 2].map((n) => heap.mutex(`m${n}`));
    for (let n = 0; n < 20_000; n++) {
      for (const guard of mutexes.filter(() => random(2)).map((mutex) => mutex.lock())) guard.unlock();
    }
    return 'done';
  };
  expect(await race(newHeap(), times(4, task))).toEqual(times(4, 'done'));
});

test('destroy ends waits with ERR_CLOSED', async () => {
  const mutex = newHeap().mutex('m');
  const guard = mutex.lock();
  const waiting = mutex.lockAsync();
  mutex.destroy();
  await expect(waiting).rejects.toMatchObject({ code: 'ERR_CLOSED' });
  guard.unlock();
  expect(codeOf(() => mutex.tryLock())).toBe('ERR_CLOSED');
});

test('destroying a mutex that another thread waits for is no deadlock', async () => {
  const task = ({ heap, index, signals, signal, waitFor, sleep }) => {
    for (let round = 1; round <= 30; round++) {
      const [doomed, other] = [heap.mutex(`doomed ${round}`), heap.mutex('other')];
      const guard = (index === 0 ? other : doomed).lock();
      signal(signals, 0);
      waitFor(signals, 0, 2 * round);
      if (index === 0) {
        try {
          doomed.lock();
        } catch (error) {
          if (error.code !== 'ERR_CLOSED') throw error;
        }
        guard.unlock();
      } else {
        sleep(2);
        doomed.destroy();
        other.lock().unlock();
      }
      signal(signals, 1);
      waitFor(signals, 1, 2 * round);
    }
    return 'done';
  };
  expect(await race(newHeap(), times(2, task), { signals: newSignals() })).toEqual(['done', 'done']);
});

test('a queued lockAsync has its own time, though the one ahead of it runs out', async () => {
  const mutex = newHeap('release', { lockTimeout: 200 }).mutex('m');
  mutex.lock();
  const first = mutex.lockAsync().catch(() => {});
  await tick(150);
  const started = performance.now();
  await expect(mutex.lockAsync()).rejects.toMatchObject({ code: 'ERR_LOCK_TIMEOUT' });
  expect(performance.now() - started).toBeGreaterThanOrEqual(200);
  await first;
});

test('withLockAsync queues one thread’s overlapping calls, and unlocks however they end', async () => {
  const mutex = newHeap().mutex('m');
  const log = [];
  const turn = (n) =>
    mutex.withLockAsync(async ({ ownerDied }) => {
      log.push(`in ${n}`);
      await tick(3 - n);
      log.push(`out ${n}`);
      if (n === 1) throw new Error('planned');
      return [n, ownerDied];
    });
  const outcomes = await Promise.allSettled([0, 1, 2].map(turn));
  expect(outcomes.map(({ value, reason }) => value ?? reason.message)).toEqual([[0, false], 'planned', [2, false]]);
  expect(log).toEqual(['in 0', 'out 0', 'in 1', 'out 1', 'in 2', 'out 2']);
  expect(await mutex.withLockAsync((guard) => guard.unlock() ?? 5)).toBe(5);
  await expect(mutex.withLockAsync(7)).rejects.toThrow('the callback must be a function');
  const held = mutex.tryLock();
  await expect(mutex.withLockAsync(expect.fail, { timeout: 1 })).rejects.toMatchObject({ code: 'ERR_LOCK_TIMEOUT' });
  held.unlock();
});
