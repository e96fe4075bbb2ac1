import { commands, coverage, stopwatch } from 'shared-cuckoo/diagnostics';
import { expect, test } from 'vitest';
import { expectSound, newHeap } from '../support/heaps.js';
import { addSampleObjects, BUILT_INS } from '../support/sample-objects.js';
import { anotherThread, killAt, withThreads } from '../support/steps.js';
import { newSignals, reached, spawn } from '../support/workers.js';

const both = async (heap, name, ...args) => [
  await commands(heap).run(name, args),
  await commands(heap).run(name, args, { format: 'json' }),
];

test('applications register commands with usage and argument counts', async () => {
  const heap = newHeap();
  const registry = commands(heap);
  const remove = registry.register('join', { usage: 'A [B]', minArgs: 1, maxArgs: 2 }, async (args) => args.join('+'));
  registry.register('nothing', () => {});
  registry.register('rich', () => ({ text: 'one', json: [1] }));
  registry.register('odd', () => 7);
  expect(await both(heap, 'join', 'a', 'b')).toEqual(['a+b', { 'reply-format': 'plain', reply: 'a+b' }]);
  expect([await registry.run('nothing'), await both(heap, 'rich')]).toEqual(['', ['one', [1]]]);
  expect(await both(heap, 'list-commands')).toEqual([
    expect.stringContaining('\n  join                    A [B]\n'),
    expect.objectContaining({ join: 'A [B]' }),
  ]);
  const refusals = [
    [[], 'at least 1'],
    [['a', 'b', 'c'], 'at most 2'],
    [[1], 'argument 1 must be a string'],
  ];
  for (const [args, message] of refusals) await expect(registry.run('join', args)).rejects.toThrow(message);
  await expect(registry.run('odd')).rejects.toThrow('{ text, json }');
  for (const name of ['join', 'version', 'set-options'])
    expect(() => registry.register(name, () => {})).toThrow('already registered');
  for (const name of ['', 'a b', '-x', 7]) expect(() => registry.register(name, () => {})).toThrow(TypeError);
  remove();
  for (const name of ['join', 'exit', '__proto__'])
    await expect(registry.run(name)).rejects.toThrow('not a valid command');
});

test('every built-in has text and real JSON', async () => {
  const heap = newHeap('checked');
  addSampleObjects(heap);
  expect(Object.keys(await commands(heap).run('list-commands', [], { format: 'json' }))).toEqual(
    Object.keys(BUILT_INS),
  );
  for (const [name, [args, pattern]] of Object.entries(BUILT_INS)) {
    const [text, json] = await both(heap, name, ...args);
    expect(text, name).toMatch(pattern);
    expect(JSON.parse(JSON.stringify(json)), name).toEqual(json);
    expect(JSON.stringify(json), name).not.toContain('reply-format');
  }
  expectSound(heap);
});

test('maps of any type can be read from a thread that has not opened them', async () => {
  const heap = newHeap();
  const other = anotherThread(heap);
  const codec = { name: 'a, b>', encode: (n) => Uint8Array.of(n, 255), decode: expect.unreachable };
  const cases = [
    ['i64', 'u64', -5n, 2n ** 64n - 1n, '-5', '-5: 18446744073709551615', { key: '-5', value: '18446744073709551615' }],
    ['f64', 'f64', Number.NaN, -0.5, 'NaN', 'NaN: -0.5', { key: 'NaN', value: -0.5 }],
    ['u32', 'f64', 1, -0, '1', '1: -0', { key: 1, value: -0 }],
    ['bytes', codec, Uint8Array.of(10, 0), 1, '0A00', '0a00: 01ff', { key: '0a00', value: '01ff' }],
    [
      'string',
      'json',
      'a\nb',
      { c: '\u2028' },
      'a\nb',
      '"a\\nb": {"c":"\\u2028"}',
      { key: 'a\nb', value: { c: '\u2028' } },
    ],
  ];
  for (const [key, value, k, v, argument, line, json] of cases) {
    other.map(key, { key, value }).set(k, v);
    expect(await both(heap, 'map/dump', key)).toEqual([`${line}\n`, [json]]);
    expect((await both(heap, 'map/get', key, argument))[1]).toEqual(json);
  }
  const refusals = [
    [['map/get', 'i64', '1.5'], 'is no i64 key'],
    [['map/get', 'f64', ''], 'is no f64 key'],
    [['map/get', 'bytes', 'abc'], 'hexadecimal'],
    [['map/get', 'string', 'x'], 'has no key "x"'],
    [['map/dump', 'f64', '-1'], 'whole number'],
    [['map/show', 'nope'], 'no map "nope"'],
    [['refmap/show', 'f64'], 'no refMap'],
  ];
  for (const [[name, ...args], message] of refusals)
    await expect(commands(heap).run(name, args)).rejects.toThrow(message);
  other.detach();
});

test('a dump has a limit, and lets the event loop turn', async () => {
  const heap = newHeap();
  const keys = new Uint32Array(200_000).map((_, n) => n);
  heap.map('m', { key: 'u32', value: 'u32' }).setMany(keys, keys);
  expect((await both(heap, 'map/dump', 'm', '3'))[1]).toHaveLength(3);
  let turns = 0;
  const timer = setInterval(() => turns++);
  const [text, json] = await both(heap, 'map/dump', 'm').finally(() => clearInterval(timer));
  expect([text.split('\n').length - 1, new Set(json.map(({ key }) => key)).size]).toEqual([200_000, 200_000]);
  expect(turns).toBeGreaterThan(50);
});

test('the diagnostics’ own objects stay out of the user’s way', async () => {
  const heap = newHeap();
  stopwatch(heap, 'same');
  coverage(heap, 'same');
  heap.flag('same');
  expect((await both(heap, 'heap/list'))[1]).toEqual([{ name: 'same', type: 'flag', size: null }]);
});

test('heap/threads says who holds a mutex, waits, or delays RCU', async () => {
  const [heap, signals] = [newHeap('release', { lockTimeout: 60_000 }), newSignals()];
  const ours = heap.mutex('ours').lock();
  const worker = spawn(
    heap,
    ({ heap, signals, signal }) => {
      heap.mutex('theirs').lock();
      heap.rcu.read(() => signal(signals, 0) ?? heap.mutex('ours').lock());
    },
    { signals },
  );
  await reached(signals, 0);
  await expect
    .poll(() => commands(heap).run('heap/threads'), { timeout: 60_000 })
    .toMatch(
      /^1 +running +answering this, holds mutex "ours"\n2 +running +delays RCU \(in a read section\), holds mutex "theirs", waits for thread 1$/m,
    );
  ours.unlock();
  await worker.result;
});

test('heap/threads says who has stopped inside a write', async () => {
  const report = withThreads(2, (victim, observer) => {
    const registry = commands(observer);
    const map = victim.map('m', { key: 'u32', value: 'u32' }).set(1, 1);
    killAt(8, victim, () => map.set(1, 2));
    return registry.run('heap/threads', [], { format: 'json' });
  });
  expect((await report)[0]).toMatchObject({ id: 1, inCall: true, locking: 'm' });
});

test('a value over 1 MiB is left out, and says so', async () => {
  const heap = newHeap();
  heap
    .map('m', { key: 'u32', value: 'bytes' })
    .set(1, new Uint8Array(2 ** 20 + 1))
    .set(2, new Uint8Array(2 ** 20).fill(171));
  expect(await both(heap, 'map/get', 'm', '1')).toEqual([
    '(omitted: its length is 1048577)\n',
    { key: 1, value: { omitted: 2 ** 20 + 1 } },
  ]);
  expect((await commands(heap).run('map/get', ['m', '2'])) === `${'ab'.repeat(2 ** 20)}\n`).toBe(true);
});
