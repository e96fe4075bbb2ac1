// Writes of every kind at the steps of a read.

import { describe, expect, test } from 'vitest';
import { expectSound } from '../support/heaps.js';
import { randomInts, seed } from '../support/random.js';
import { coreOf, forEachStep, stepping, withThreads } from '../support/steps.js';
import { crowd, exampleOf, LAYOUTS, PATH_NAMES, Subject } from '../support/writes.js';

const same = (a, b) => JSON.stringify(a) === JSON.stringify(b);

describe.each(LAYOUTS)('$key to $value', (types) => {
  test.each(PATH_NAMES)('%s at any step of a read gives the value before or after', (path) => {
    const { prepare, write, before, after } = exampleOf(path, types);
    const steps = forEachStep((at) =>
      withThreads(2, (writer, reader) => {
        const subject = prepare(writer);
        const { map, keyOf } = new Subject(reader, types);
        const key = keyOf(write[1] ?? 3);
        let reached = false;
        const value = stepping(
          () => map.get(key),
          (step) => {
            if (step !== at) return;
            reached = true;
            subject.run(write);
            // Takes whatever memory that has freed too early.
            for (let n = 3000; n < 3020; n++) subject.run(['set', n, n]);
          },
        );
        expect([before.get(key), after.get(key)]).toContain(JSON.stringify(value));
        return reached;
      }),
    );
    expect(steps).toBeGreaterThan(8);
  });

  test('a key whose slot is reused at any step of a read never yields another’s value', () => {
    // Under the constant hash, the next key takes the very slot that this one leaves.
    for (const position of [0, 5, 8, 20]) {
      forEachStep((at) =>
        withThreads(2, (writer, reader) => {
          const subject = new Subject(writer, types, 'constant');
          for (let n = 0; n <= 20; n++) subject.run(['set', n, n]);
          const { map, keyOf, valueFor } = new Subject(reader, types);
          let reached = false;
          const value = stepping(
            () => map.get(keyOf(position)),
            (step) => {
              if (step !== at) return;
              reached = true;
              subject.run(['delete', position]);
              subject.run(['set', 77, 77]);
            },
          );
          expect([undefined, valueFor(position)]).toContainEqual(value);
          return reached;
        }),
      );
    }
  });

  /** Repeats `read` on freshly crowded maps, since a crowd may split its segment after all. */
  function amidMoves(rounds, read) {
    const random = randomInts(seed);
    let moves = 0;
    withThreads(2, (writer, reader) => {
      for (let round = 0; round < rounds; round++) {
        const subject = new Subject(writer, types);
        const { lasting, churn } = crowd(subject, random);
        moves -= subject.map.stats().displacements;
        read(new Subject(reader, types), lasting, churn, random);
        moves += subject.map.stats().displacements;
        subject.map.destroy();
      }
    });
    expect(moves).toBeGreaterThan(1000);
  }

  test('a lasting key is found though keys move at many steps of one read', () => {
    amidMoves(15, ({ map, keyOf, valueFor }, lasting, churn, random) => {
      for (let read = 0; read < 100; read++) {
        const n = lasting[read % lasting.length];
        const value = stepping(
          () => map.get(keyOf(n)),
          (step) => step < 60 && random(3) === 0 && churn(12),
        );
        if (!same(value, valueFor(n))) expect.fail(`key ${n} gave ${value}`);
      }
    });
  });

  test('a listing has each lasting key once though keys move at many of its steps', () => {
    amidMoves(15, ({ map, keyOf }, lasting, churn, random) => {
      for (let listing = 0; listing < 20; listing++) {
        const keys = stepping(
          () => [...map.keys()],
          (step) => step < 400 && random(20) === 0 && churn(12),
        );
        const distinct = new Set(keys);
        expect(distinct.size).toBe(keys.length);
        for (const n of lasting) if (!distinct.has(keyOf(n))) expect.fail(`key ${n} was skipped`);
      }
    });
  });

  test('a reader that is paused at any step outlasts several resizes', () => {
    forEachStep((at) =>
      withThreads(2, (writer, reader) => {
        const subject = new Subject(writer, types);
        subject.run(['set', 0, 42]);
        const { map, keyOf, valueFor } = new Subject(reader, types);
        let reached = false;
        const values = stepping(
          () => map.getMany([keyOf(0)]),
          (step) => {
            if (step !== at) return;
            reached = true;
            for (const method of ['set', 'delete', 'set']) for (let n = 1; n < 1500; n++) subject.run([method, n, n]);
          },
        );
        expect(values).toEqual([valueFor(42)]);
        expectSound(reader);
        return reached;
      }),
    );
  });
});

test('a read notices a change across the wrap of its bucket’s version', () => {
  withThreads(2, (writer, reader) => {
    const types = LAYOUTS[0];
    const subject = new Subject(writer, types, 'constant');
    subject.run(['set', 1, 1]);
    const { map, keyOf } = new Subject(reader, types);
    // A read's last step before it unpins is its second load of the bucket's state.
    const addresses = [];
    stepping(
      () => map.get(keyOf(1)),
      (_, address) => addresses.push(address),
    );
    const version = () => new DataView(coreOf(reader).memory.buffer).getBigUint64(addresses.at(-2), true) >> 35n;
    expect(version()).toBe(2n ** 29n - 2n);
    const value = stepping(
      () => map.get(keyOf(1)),
      (step) => {
        if (step !== addresses.length - 3) return;
        for (const n of [1, 2]) {
          subject.run(['delete', n]);
          subject.run(['set', n + 1, n + 1]);
        }
      },
    );
    expect([value, version()]).toEqual([undefined, 0n]);
  });
});
