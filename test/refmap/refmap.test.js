import { SharedHeap } from 'shared-cuckoo';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { codeOf, expectSound, newHeap, thrownBy } from '../support/heaps.js';
import { KEY_TYPES, VALUE_TYPES } from '../support/types.js';

const tick = (milliseconds = 0) => new Promise((resolve) => setTimeout(resolve, milliseconds));

function open(options = {}, heap = newHeap('checked')) {
  const log = [];
  const map = heap.refMap('things', {
    key: 'string',
    value: 'string',
    init: (key, arg = 'made') => log.push(`init ${key}`) && `${arg} ${key}`,
    uninit: (value, key) => log.push(`uninit ${key}: ${value}`),
    ...options,
  });
  return { heap, map, log };
}

function captureWarnings() {
  const warnings = [];
  const spy = vi.spyOn(console, 'warn').mockImplementation((_, message) => warnings.push(message));
  onTestFinished(() => spy.mockRestore());
  return warnings;
}

async function collectUntil(done) {
  for (let round = 0; round < 200 && !done(); round++) {
    await tick(1);
    globalThis.gc();
  }
}

describe('an entry', () => {
  test('lives from its first reference to its last', () => {
    const { heap, map, log } = open();
    expect(map.tryRef('a')).toBeUndefined();
    const refs = [map.ref('a', 'first'), map.ref('a', 'second'), map.tryRef('a')];
    refs.push(refs[0].clone());
    expect([refs[3].key, refs[3].value, refs[3].count, map.size]).toEqual(['a', 'first a', 4, 1]);
    expect(refs.map((ref) => ref.unref())).toEqual([false, false, false, true]);
    expect([map.size, map.tryRef('a')]).toEqual([0, undefined]);
    map.ref('a')[Symbol.dispose]();
    expect(log).toEqual(['init a', 'uninit a: first a', 'init a', 'uninit a: made a']);
    expectSound(heap);
  });

  test.each(Object.keys(KEY_TYPES).flatMap((key) => Object.keys(VALUE_TYPES).map((value) => [key, value])))(
    'can have a %s key and a %s value',
    (key, value) => {
      const ended = [];
      const { edges, type = value } = VALUE_TYPES[value];
      const { heap, map } = open({ key, value: type, init: (_, arg) => arg, uninit: (...args) => ended.push(args) });
      const pairs = KEY_TYPES[key].edges.map((edge, n) => [edges[n % edges.length], edge]);
      const refs = pairs.map(([v, k]) => map.ref(k, v));
      expect(refs.map((ref) => [ref.value, ref.key])).toEqual(pairs);
      expectSound(heap);
      heap.detach();
      expect(ended).toHaveLength(pairs.length);
      expect(ended).toEqual(expect.arrayContaining(pairs));
    },
  );

  test('is invisible during init and uninit', () => {
    const seen = [];
    const look = (key) => seen.push([map.tryRef(key), map.size, [...map]]);
    const { map } = open({ init: (key) => look(key) && '', uninit: (_, key) => look(key) });
    map.ref('a').unref();
    expect(seen).toEqual([
      [undefined, 0, []],
      [undefined, 0, []],
    ]);
  });

  test('is not stored if init throws, returns a bad value or a promise, or does not fit', () => {
    const { heap, map, log } = open({ init: (_, make) => make() }, newHeap('checked', { maxBytes: 2 ** 20 }));
    const failure = new Error('mine');
    const fail = () => {
      throw failure;
    };
    expect(thrownBy(() => map.ref('a', fail))).toBe(failure);
    expect(() => map.ref('a', () => 7)).toThrow('the string value must be a string, not 7');
    expect(() => map.ref('a', async () => fail())).toThrow('Use refAsync');
    expect(codeOf(() => map.ref('a', () => 'x'.repeat(2 ** 20)))).toBe('ERR_HEAP_FULL');
    expect([map.size, log, map.ref('a', () => 'fine').value]).toEqual([0, [], 'fine']);
    expectSound(heap);
  });

  test('is removed even if uninit throws', () => {
    const { map } = open({
      uninit() {
        throw new Error('mine');
      },
    });
    const ref = map.ref('a');
    expect(() => ref.unref()).toThrow('mine');
    expect([map.tryRef('a'), codeOf(() => ref.unref())]).toEqual([undefined, 'ERR_CLOSED']);
    map.destroy();
  });
});

describe('callbacks', () => {
  test('may use this map for other keys', () => {
    const children = new Map();
    const { heap, map } = open({
      init(key) {
        if (key) children.set(key, map.ref(key.slice(1)));
        return key;
      },
      uninit: (_, key) => children.get(key)?.unref(),
    });
    const root = map.ref('abc');
    expect([map.size, root.unref(), map.size]).toEqual([4, true, 0]);
    map.ref('xyz');
    const warnings = captureWarnings();
    heap.detach();
    expect(warnings).toEqual([]);
  });

  test('get ERR_DEADLOCK for their own key', async () => {
    const codes = [];
    const { heap, map } = open({
      init: (key, inner) => inner?.(key) ?? '',
      uninit: (_, key) => codes.push(codeOf(() => map.ref(key))),
    });
    expect(codeOf(() => map.ref('a', (key) => map.ref(key)))).toBe('ERR_DEADLOCK');
    await expect(map.refAsync('a', (key) => map.refAsync(key))).rejects.toMatchObject({ code: 'ERR_DEADLOCK' });
    expect([map.ref('a').unref(), codes]).toEqual([true, ['ERR_DEADLOCK']]);
    expectSound(heap);
  });
});

describe('refAsync', () => {
  test('shares one init, even if the first caller lets go at once', async () => {
    const init = vi.fn(async (key) => (await tick(5)) ?? key);
    const { map, log } = open({ init });
    const values = await Promise.all(
      Array.from({ length: 200 }, async () => {
        const ref = await map.refAsync('a');
        return [ref.value, ref.unref()];
      }),
    );
    expect(values.filter(([value]) => value === 'a')).toHaveLength(200);
    expect([init.mock.calls.length, values.filter(([, last]) => last).length, log]).toEqual([1, 1, ['uninit a: a']]);
  });

  test('hands a failed init to the next caller', async () => {
    const { map } = open({ init: (_, make) => make() });
    const [first, second, third] = await Promise.allSettled([
      map.refAsync('a', () => tick(1).then(() => Promise.reject(new Error('mine')))),
      map.refAsync('a', () => 'later'),
      map.refAsync('a', () => 'later'),
    ]);
    expect([first.reason.message, second.value.value, third.value.count]).toEqual(['mine', 'later', 2]);
  });

  test('cannot be waited for by blocking its own thread', async () => {
    const { map } = open({ init: () => tick(1).then(() => 'done') });
    const pending = map.refAsync('a');
    expect(codeOf(() => map.ref('a'))).toBe('ERR_DEADLOCK');
    expect((await pending).count).toBe(1);
  });

  test('gives up after the timeout, holding nothing', async () => {
    let finish;
    const { map } = open({ timeout: 20, init: () => new Promise((resolve) => (finish = resolve)) });
    const first = map.refAsync('a');
    await expect(map.refAsync('a')).rejects.toMatchObject({ code: 'ERR_LOCK_TIMEOUT' });
    finish('done');
    expect((await first).unref()).toBe(true);
  });
});

describe('iteration', () => {
  test('holds each entry for the body alone, however the loop ends', () => {
    const { map } = open();
    const refs = ['a', 'b', 'c'].map((key) => map.ref(key));
    const seen = [];
    for (const ref of map) seen.push([ref.key, ref.count]);
    for (const _ of map) break;
    for (const ref of map) ref.unref();
    expect(() => {
      for (const _ of map) throw new Error('mine');
    }).toThrow('mine');
    expect(seen.sort()).toEqual([
      ['a', 2],
      ['b', 2],
      ['c', 2],
    ]);
    expect(refs.map((ref) => ref.count)).toEqual([1, 1, 1]);
  });

  test('tears down an entry whose other references went during the body', () => {
    const { map, log } = open();
    const held = map.ref('a');
    for (const _ of map) expect([held.unref(), log.length]).toEqual([false, 1]);
    expect(log).toHaveLength(2);
  });
});

describe('a Ref', () => {
  const BYTES = { value: 'bytes', init: () => new Uint8Array(16), uninit: undefined };

  test('throws on every use after its release, though its memory has been reused', () => {
    const { heap, map } = open(BYTES);
    const ref = map.ref('a');
    const [narrow, wide] = [ref.atomic('u32', 0), ref.atomic('u64', 8)];
    ref.unref();
    ref[Symbol.dispose]();
    const next = map.ref('b');
    const uses = [
      () => ref.key,
      () => ref.value,
      () => ref.count,
      () => ref.clone(),
      () => ref.view(),
      () => ref.atomic('u8', 0),
      () => ref.unref(),
      () => narrow.add(1),
      () => wide.store(1n),
    ];
    expect(uses.map(codeOf)).toEqual(uses.map(() => 'ERR_CLOSED'));
    expect([next.count, next.value]).toEqual([1, new Uint8Array(16)]);
    heap.detach();
    expect([() => next.value, () => next.unref()].map(codeOf)).toEqual(['ERR_CLOSED', 'ERR_CLOSED']);
  });

  test('shows the shared bytes through view and atomic, and a copy through value', () => {
    const { map } = open(BYTES);
    const [ref, other] = [map.ref('a'), map.ref('a')];
    const copy = ref.value;
    ref.view()[0] = 7;
    expect([other.atomic('u16', 0).add(256), other.view()[1], copy[0], other.view().byteOffset % 8]).toEqual([
      7, 1, 0, 0,
    ]);
    for (const [type, offset] of [
      ['u32', 2],
      ['u64', 16],
      ['u8', -1],
      ['u8', 0.5],
    ])
      expect(() => ref.atomic(type, offset)).toThrow(RangeError);
    expect(() => ref.atomic('u8', 0).destroy()).toThrow(TypeError);
    expect(() => open().map.ref('a').view()).toThrow('need bytes values');
  });

  test('ends a pending wait on its atomic when released', async () => {
    const ref = open(BYTES).map.ref('a');
    const waiting = ref.atomic('i32', 0).waitAsync(0);
    ref.unref();
    await expect(waiting).rejects.toMatchObject({ code: 'ERR_CLOSED' });
  });

  test('that is garbage-collected while held is released with a warning', async () => {
    const warnings = captureWarnings();
    const { map, log } = open();
    map.ref('dropped properly').unref();
    const kept = map.ref('kept');
    for (let n = 0; n < 1500; n++) map.ref('lost');
    await collectUntil(() => map.size === 1);
    expect(log.filter((line) => line.startsWith('uninit'))).toEqual([
      'uninit dropped properly: made dropped properly',
      'uninit lost: made lost',
    ]);
    expect(warnings).toHaveLength(1500);
    expect(warnings[0]).toContain('refMap "things": a Ref to "lost" was garbage-collected');
    expect(kept.unref()).toBe(true);
  });

  test('is kept alive by its view or its atomic', async () => {
    captureWarnings();
    const { map } = open(BYTES);
    const [view, atomic] = [map.ref('viewed').view(), map.ref('atomic').atomic('u8', 0)];
    map.ref('lost');
    await collectUntil(() => map.size < 3);
    expect([map.size, view.length, atomic.load()]).toEqual([2, 16, 0]);
  });
});

describe('destroy', () => {
  test('names the leaks through format, and changes nothing', () => {
    const { heap, map } = open({ format: (key, value) => `<${key}=${value}>` });
    const refs = [map.ref('a'), map.ref('a'), map.ref('b')];
    const error = thrownBy(() => map.destroy());
    expect(error.code).toBe('ERR_LEAKED');
    for (const part of ['2 entries', '<a=made a> (2 references)', '<b=made b> (1 reference)'])
      expect(error.message).toContain(part);
    expect([map.ref('c').unref(), ...refs.map((ref) => ref.unref())]).toEqual([true, false, true, true]);
    map.destroy();
    const uses = [() => map.ref('a'), () => map.tryRef('a'), () => map.size, () => [...map], () => map.destroy()];
    expect(uses.map(codeOf)).toEqual(uses.map(() => 'ERR_CLOSED'));
    expect(heap.stats().usedBytes).toBe(0);
  });
});

test('detach releases the thread’s references', () => {
  const { heap, map, log } = open();
  const { handle } = heap;
  map.ref('a').clone();
  heap.detach();
  const again = SharedHeap.attach(handle);
  expect([log, open({}, again).map.size]).toEqual([['init a', 'uninit a: made a'], 0]);
  expectSound(again);
  again.detach();
});

test('bad options are refused', () => {
  for (const options of [{ init: undefined }, { uninit: 1 }, { format: 'x' }, { deinit() {} }])
    expect(() => open(options)).toThrow(TypeError);
  const { heap } = open();
  expect(codeOf(() => heap.map('things', { key: 'string', value: 'string' }))).toBe('ERR_TYPE_MISMATCH');
});

test('during detach an uninit may use its own map, and postpone', async () => {
  const ran = [];
  const { heap, map } = open({
    uninit(value, key) {
      ran.push(value);
      if (key !== 'outer') return;
      const inner = map.ref('inner');
      ran.push(inner.value, inner.unref());
      heap.rcu.postpone(() => heap.rcu.postpone(() => ran.push('postponed')));
    },
  });
  map.ref('outer');
  heap.rcu.postpone(() => JSON.parse('{'));
  expect(() => heap.detach()).toThrow(SyntaxError);
  expect(ran).toEqual(['made outer', 'made inner', 'made inner', true, 'postponed']);
  await tick(20);
});

test('detach ends a pending wait on an atomic in a value', async () => {
  const { heap, map } = open({ value: 'bytes', init: () => new Uint8Array(4) });
  const waiting = map.ref('a').atomic('i32', 0).waitAsync(0);
  heap.detach();
  await expect(waiting).rejects.toMatchObject({ code: 'ERR_CLOSED' });
});
