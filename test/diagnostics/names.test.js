import { commands, configureLogging, coverage, logger, prometheus, stopwatch } from 'shared-cuckoo/diagnostics';
import { expect, test } from 'vitest';
import { newHeap } from '../support/heaps.js';

const json = (heap, name, ...args) => commands(heap).run(name, args, { format: 'json' });
const modulesOf = async (heap) =>
  Object.keys(await json(heap, 'vlog/list')).filter((name) => name !== 'rcu' && name !== 'refmap');

test.each([
  ['İzmir', 'izmir', 'İZMİR', 'i\u0307zmir'],
  ['Straße', 'strasse', 'STRASSE', 'STRAẞE'],
  ['οδοσ', 'οδος', 'ΟΔΟΣ'],
  ['ılık', 'ilik', 'ILIK'],
  ['ǅ-ﬁ', 'ǆ-fi', 'Ǆ-FI'],
  ['ǰ', 'ǰ', 'J\u030c'],
  ['\u212a\u212b', 'kå', 'KA\u030a'],
  ['हिंदी', 'हिंदी'],
])('the module %s is listed as %s, and found in any case', async (given, listed, ...others) => {
  const heap = newHeap();
  const log = logger(heap, given);
  for (const name of [given, listed, ...others]) {
    logger(heap, name);
    await json(heap, 'vlog/set', 'info');
    expect(log.isEnabled('dbg')).toBe(false);
    await json(heap, 'vlog/set', `${name}:dbg`);
    expect(log.isEnabled('dbg')).toBe(true);
    configureLogging(heap, { levels: `${name}:off` });
    expect(log.isEnabled('emer')).toBe(false);
    expect((await json(heap, 'vlog/disable-rate-limit', name))[listed].rateLimit).toBe(false);
    await json(heap, 'vlog/enable-rate-limit');
  }
  expect(await modulesOf(heap)).toEqual([listed]);
});

test('every letter that has another case makes a module that its listed name finds', async () => {
  const letters = Array.from({ length: 0x20000 }, (_, code) => String.fromCodePoint(code)).filter(
    (letter) => /[\p{L}\p{N}]/u.test(letter) && /\p{Changes_When_Casemapped}/u.test(letter),
  );
  const heap = newHeap();
  const logs = [];
  for (let at = 0; at < letters.length; at += 30) {
    const name = letters.slice(at, at + 30).join('-');
    logs.push(logger(heap, name));
    const before = await modulesOf(heap);
    for (const other of [name.toUpperCase(), name.toLowerCase()]) logger(heap, other);
    expect(await modulesOf(heap)).toEqual(before);
  }
  for (const name of await modulesOf(heap)) await json(heap, 'vlog/set', name);
  expect(logs.filter((log) => !log.isEnabled('dbg'))).toEqual([]);
});

test('a name that folding lengthens is listed and set, or else refused at once', async () => {
  const heap = newHeap();
  const logs = ['İ', 'ß', 'ﬃ', 'ᾷ'].map((letter) => logger(heap, letter.repeat(200)));
  expect(() => logger(heap, '\u0958'.repeat(200))).toThrow(RangeError);
  for (const name of await modulesOf(heap)) await json(heap, 'vlog/set', name);
  expect(logs.map((log) => log.isEnabled('dbg'))).toEqual([true, true, true, true]);
});

test('a name that would be listed as a keyword is refused', () => {
  const heap = newHeap();
  for (const name of ['ﬁle', 'oﬀ', 'İNFO', 'ſyslog']) expect(() => logger(heap, name)).toThrow('cannot name a module');
});

test('a program’s objects are not taken for the diagnostics’ own', async () => {
  const heap = newHeap();
  const names = ['\0', '\0coverage:x', '\0logger:a b', '\0mine', '\0stopwatch:x'];
  for (const name of names) heap.map(name, { key: 'u32', value: 'u32' });
  stopwatch(heap, 'w');
  expect((await json(heap, 'heap/list')).map(({ name }) => name)).toEqual(names);
  expect([await modulesOf(heap), Object.keys(await json(heap, 'stopwatch/show'))]).toEqual([[], ['w']]);
  expect(await json(heap, 'coverage/show')).not.toHaveProperty('x');
  expect(prometheus(heap).match(/^shared_cuckoo_map_entries/gm)).toHaveLength(names.length);
});

test('no two names make one series', () => {
  const heap = newHeap();
  const names = ['\ud800', '\\ud800', '\\\ud800', '\\u005cud800', '\ufffd', '\n', '\\n', '\ufeffa', 'a', '__proto__'];
  for (const name of names) coverage(heap, name);
  const series = Buffer.from(prometheus(heap))
    .toString()
    .match(/^shared_cuckoo_events_total\{name="(?!cuckoo_).*/gm);
  expect(new Set(series).size).toBe(names.length);
});
