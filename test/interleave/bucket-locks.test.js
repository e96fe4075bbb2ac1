// Writers that meet in one bucket or one segment, and the counts of keys that they keep by thread.

import { describe, expect, test } from 'vitest';
import { Scratch } from '../../dist/assembly/abi.js';
import { expectSound } from '../support/heaps.js';
import { randomInts, seed } from '../support/random.js';
import { coreOf, forEachStep, killAt, stepping, withThreads } from '../support/steps.js';
import { crowd, exampleOf, LAYOUTS, Subject } from '../support/writes.js';

const [NARROW, WIDE, TEXT] = LAYOUTS;

/** What a write returns, and what it does to a model that holds the values as they are. */
const MODEL = {
  set: (model, key, value) => void model.set(key, value),
  add: (model, key, value) => model.set(key, (model.get(key) ?? 0) + value).get(key),
  getOrInsert: (model, key, value) => (model.has(key) ? model : model.set(key, value)).get(key),
  delete: (model, key) => model.delete(key),
  take: (model, key) => [model.get(key), model.delete(key)][0],
};
const METHODS = Object.keys(MODEL);

/** Makes a write, and returns it with its result; or nothing if it met `holder`'s lock, and so has changed nothing. */
function attempt(map, [method, key, value], holder) {
  try {
    const result = map[method](key, value);
    return { method, key, value, result: method === 'set' ? undefined : result };
  } catch (error) {
    if (error.code !== 'ERR_LOCK_TIMEOUT' || error.holder !== holder?.threadId) throw error;
    return undefined;
  }
}

/** The contents, after checking that they and all results fit `outer` taking effect at some point among `inner`. */
function expectLinearizable(map, before, outer, inner) {
  const contents = new Map(map);
  const fits = (order) => {
    const model = new Map(before);
    return (
      order.every(({ method, key, value, result }) => MODEL[method](model, key, value) === result) &&
      model.size === contents.size &&
      [...model].every(([key, value]) => contents.get(key) === value && map.get(key) === value)
    );
  };
  const orders = Array.from({ length: inner.length + 1 }, (_, at) => inner.toSpliced(at, 0, outer));
  if (!orders.some(fits)) expect.fail(`No order explains ${JSON.stringify({ outer, inner })}`);
  expect(map.size).toBe(contents.size);
  return contents;
}

describe.each([NARROW, WIDE, TEXT])('$key to $value', (types) => {
  // Under the constant hash, keys fill the home bucket, then the second, then the chain.
  const slots = types === WIDE ? 3 : 7;
  const NEW = 99;
  const PLACES = {
    'in its home': [2, 1],
    'in its second bucket': [slots + 2, slots],
    'in the chain': [2 * slots + 2, 2 * slots],
    'that goes to its home': [2, NEW],
    'that goes to its second bucket': [slots + 1, NEW],
    'that goes to the chain': [2 * slots + 1, NEW],
  };

  test.each(Object.keys(PLACES))('two writers of a key %s take effect one after the other', (place) => {
    const [count, n] = PLACES[place];
    let refusals = 0;
    withThreads(2, (first, second) => {
      const subject = new Subject(first, types, 'constant');
      const { map, keyOf } = new Subject(second, types);
      const [key, neighbour] = [keyOf(n), keyOf(NEW + 1)];
      const rivals = [
        [['add', key, 100]],
        [['getOrInsert', key, 100]],
        [['take', key]],
        // The key's slot gets another occupant, or the key comes back to another bucket.
        [
          ['delete', key],
          ['set', neighbour, 100],
          ['delete', keyOf(0)],
          ['add', key, 200],
        ],
      ];
      for (const method of METHODS) {
        for (const rival of rivals) {
          forEachStep((at) => {
            map.clear();
            for (let each = 0; each < count; each++) map.set(keyOf(each), each);
            const before = new Map(map);
            let inner;
            const outer = stepping(
              () => attempt(subject.map, [method, key, 1000]),
              (step) => {
                if (step === at) inner = rival.map((write) => attempt(map, write, first)).filter(Boolean);
              },
            );
            if (inner) refusals += rival.length - inner.length;
            expectLinearizable(map, before, outer, inner ?? []);
            return inner !== undefined;
          });
        }
      }
      expectSound(second);
    });
    expect(refusals).toBeGreaterThan(0);
  });

  test('no write is lost to the displacements of another writer', () => {
    const random = randomInts(seed);
    let moves = 0;
    withThreads(2, (first, second) => {
      for (let round = 0; moves < 150; round++) {
        expect(round).toBeLessThan(100);
        const subject = new Subject(first, types);
        const { lasting, passing, spare } = crowd(subject, random);
        const { map, keyOf } = new Subject(second, types);
        // About as many of these are present at a time as the segment can take.
        const keys = [...lasting, ...passing, ...spare.slice(0, lasting.length)].map(keyOf);
        const anyWrite = () => [METHODS[random(METHODS.length)], keys[random(keys.length)], 1 + random(100)];
        moves -= map.stats().displacements;
        for (let trial = 0, before = new Map(map); trial < 400; trial++) {
          const inner = [];
          const outer = stepping(
            () => attempt(subject.map, anyWrite()),
            (step) => {
              for (let left = step < 200 && random(6) === 0 ? 12 : 0; left > 0; left--)
                inner.push(attempt(map, anyWrite(), first));
            },
          );
          before = expectLinearizable(map, before, outer, inner.filter(Boolean));
        }
        expectSound(second);
        moves += map.stats().displacements;
        map.destroy();
      }
    });
  });
});

describe.each(['displacement', 'doubling', 'first split', 'merge', 'shrink'])('at any step of a %s', (path) => {
  test.each(['add', 'take'])('another writer’s %s of every key is kept or refused', (method) => {
    const { prepare, write, before } = exampleOf(path, NARROW);
    let refusals = 0;
    forEachStep((at) =>
      withThreads(2, (first, second) => {
        const subject = prepare(first);
        const { map, keyOf } = new Subject(second, NARROW);
        const contents = new Map(map);
        let inner;
        const outer = stepping(
          () => attempt(subject.map, [write[0], keyOf(write[1]), write[2]]),
          (step) => {
            if (step === at) inner = [...before.keys()].map((key) => attempt(map, [method, key, 1000], first));
          },
        );
        refusals += inner?.filter((done) => !done).length ?? 0;
        // Writes to other keys commute with it, so they can go first.
        const [same, others] = [true, false].map((is) =>
          inner?.filter((done) => done && (done.key === outer.key) === is),
        );
        for (const { key, value, result } of others ?? [])
          if (MODEL[method](contents, key, value) !== result) expect.fail(`${method} of ${key} gave ${result}`);
        expectLinearizable(map, contents, outer, same ?? []);
        expectSound(second);
        return inner !== undefined;
      }),
    );
    expect(refusals).toBeGreaterThan(0);
  });
});

test.each([NARROW, TEXT])('a resize at any step of a write to $key waits for it, or makes it start again', (types) => {
  let refusals = 0;
  for (const [method, n] of [
    ['add', 1],
    ['add', 50],
    ['delete', 1],
  ]) {
    forEachStep((at) =>
      withThreads(2, (first, second) => {
        const subject = new Subject(first, types);
        for (let each = 0; each < 20; each++) subject.run(['set', each, each]);
        const { map, keyOf } = new Subject(second, types);
        const before = new Map(map);
        let reached = false;
        const outer = stepping(
          () => attempt(subject.map, [method, keyOf(n), 1000]),
          (step) => {
            reached ||= step === at;
            if (step === at && !attempt(map, ['reserve', 400], first)) refusals++;
          },
        );
        expectLinearizable(map, before, outer, []);
        expectSound(second);
        return reached;
      }),
    );
  }
  expect(refusals).toBeGreaterThan(0);
});

test('an add at every step of many moves, out of a key’s home or back, is kept or refused', () => {
  const random = randomInts(seed);
  let moves = 0;
  withThreads(2, (first, second) => {
    for (let round = 0; moves < 60; round++) {
      expect(round).toBeLessThan(100);
      const subject = new Subject(first, NARROW);
      const { lasting, churn } = crowd(subject, random);
      const { map, keyOf } = new Subject(second, NARROW);
      const sums = new Map(lasting.map((n) => [keyOf(n), map.get(keyOf(n))]));
      const addToAll = () => {
        for (const [key, sum] of sums) if (attempt(map, ['add', key, 1], first)) sums.set(key, (sum + 1) >>> 0);
      };
      moves -= map.stats().displacements;
      stepping(() => churn(60), addToAll);
      moves += map.stats().displacements;
      expect(map.getMany([...sums.keys()])).toEqual([...sums.values()]);
      map.destroy();
    }
  });
});

test('a key that is deleted in the middle of a move, out of its home or back, is gone or stays', () => {
  const random = randomInts(seed);
  let moves = 0;
  withThreads(2, (first, second) => {
    for (let round = 0; moves < 60; round++) {
      expect(round).toBeLessThan(300);
      const subject = new Subject(first, NARROW);
      const { lasting, churn } = crowd(subject, random);
      const { map, keyOf } = new Subject(second, NARROW);
      let counted = map.stats().displacements;
      const deleted = [];
      // A move is counted between its copy and its removal.
      const deleteAllInMove = () => {
        if (map.stats().displacements === counted) return;
        counted = map.stats().displacements;
        moves++;
        for (const key of lasting.map(keyOf)) {
          if (attempt(map, ['delete', key], first)?.result) deleted.push(key);
          if (map.has(key) === deleted.includes(key)) expect.fail(`key ${key} is ${map.has(key) ? 'back' : 'lost'}`);
        }
      };
      for (let step = 0; step < 60; step++) {
        stepping(() => churn(1), deleteAllInMove);
        for (const key of deleted.splice(0)) map.set(key, 0);
        counted = map.stats().displacements;
      }
      map.destroy();
    }
  });
});

test('a writer that found its segment before another replaced it, and died, writes to the new one', () => {
  const { prepare, write } = exampleOf('doubling', NARROW);
  // Iteration goes by segment, so the new key shares its own with a neighbour, and unlike it that has a slot already.
  const neighbours = withThreads(1, (thread) => {
    const subject = prepare(thread);
    const keys = [...subject.run(write).keys()];
    const at = keys.indexOf(subject.keyOf(write[1]));
    return keys.slice(Math.max(0, at - 2), at + 3);
  });
  for (const key of neighbours) {
    forEachStep((killedAt) =>
      withThreads(3, (victim, late, survivor) => {
        const subject = prepare(victim);
        const map = late.map('m', NARROW);
        let [killed, before] = [false, 0];
        // The late writer's first four steps end with the load of its directory entry.
        stepping(
          () => map.add(key, 1000),
          (step) => {
            if (step !== 4) return;
            killed = killAt(killedAt, victim, () => subject.run(write));
            if (killed) survivor.recover(victim.threadId);
            before = survivor.map('m', NARROW).get(key) ?? 0;
          },
        );
        expect(map.get(key)).toBe(before + 1000);
        return killed;
      }),
    );
  }
});

test('columns have a key once at any step of its move', () => {
  const { prepare, write, before } = exampleOf('displacement', NARROW);
  withThreads(2, (writer, reader) => {
    const subject = prepare(writer);
    const { map } = new Subject(reader, NARROW);
    stepping(
      () => subject.run(write),
      () => {
        const { keys } = map.columns();
        expect(new Set(keys).size).toBe(keys.length);
        expect(keys.length).toBeGreaterThanOrEqual(before.size);
      },
    );
  });
});

test.each([NARROW, WIDE])('a simple write to $key changes its bucket’s line, and a line of its own thread', (types) => {
  withThreads(2, (first, second) => {
    const subjects = [new Subject(first, types), new Subject(second, types)];
    subjects[0].map.reserve(200);
    for (const n of [1, 2, 3]) subjects[0].run(['set', n, n]);
    // The table's blocks lie above the header, the thread slots and the scratch areas.
    const words = new Int32Array(coreOf(first).memory.buffer);
    const arena = (coreOf(first).view.byteOffset + 8 * Scratch.Bytes) / 4;
    const linesChangedBy = (subject, write) => {
      const before = words.slice();
      const lines = new Set();
      const compare = () => {
        for (let at = arena; at < words.length; at++) if (words[at] !== before[at]) lines.add(at >> 4);
      };
      stepping(() => subject.run(write), compare);
      compare();
      return [...lines];
    };
    for (const method of ['set', 'add']) expect(linesChangedBy(subjects[0], [method, 1, 7])).toHaveLength(1);
    const [inserted, deleted] = [
      linesChangedBy(subjects[0], ['set', 4, 4]),
      linesChangedBy(subjects[1], ['delete', 4]),
    ];
    // They share the bucket, and each has its own count.
    expect([inserted.length, deleted.length, new Set([...inserted, ...deleted]).size]).toEqual([2, 2, 3]);
  });
});

describe('size', () => {
  /** The sizes that a map of 5 keys reports, if at any one step of the call `count` more pass through it. */
  function sizesAmid(count) {
    const sizes = new Set();
    withThreads(3, (producer, reader, consumer) => {
      const [source, map, sink] = [producer, reader, consumer].map((thread) => thread.map('m', NARROW));
      for (let n = 0; n < 5; n++) source.set(n, n);
      forEachStep((at) => {
        let reached = false;
        const passThrough = (step) => {
          reached ||= step === at;
          for (let n = 0; step === at && n < count; n++) sink.delete(source.set(100, n) && 100);
        };
        sizes.add(stepping(() => map.size, passThrough));
        return reached;
      });
    });
    return [...sizes].sort();
  }

  test('is never below the keys that stay, and above them only by the writes that overlap it', () => {
    expect(sizesAmid(3)).toEqual([5, 8]);
  });

  test('starts again after a long pause', () => {
    expect(sizesAmid(500)).toEqual([5]);
  });

  test.each([3, 16, 130, 1024])('counts the writes of each of %d thread slots', (maxThreads) => {
    const count = Math.min(maxThreads, 140);
    withThreads(
      count,
      (...threads) => {
        const maps = threads.map((thread) => thread.map('m', NARROW));
        for (const [index, map] of maps.entries()) map.set(index, 0).set(index + count, 0);
        for (const [index, map] of maps.entries()) map.delete((index + 1) % count);
        expect(maps[0].size).toBe(count);
        expectSound(threads[0]);
      },
      { maxThreads },
    );
  });
});
