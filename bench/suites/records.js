// One thread; string keys, and values that are bytes or JSON.

import { structured } from 'shared-cuckoo/structured';
import { numberKeys, sized, stringKeys, total, uniform, upTo, user } from '../keys.js';
import { LOOPS } from '../loops.js';
import { compare, contendersFor, OURS } from '../measure.js';
import { openLmdb, openSharedmap } from '../peers/packages.js';

const sizeOf = { answer: (map) => map.size };

/** @param {import('../main.js').Context} context @param {number} size @param {number} length */
async function* strings({ heap, rounds, ops: usualOps, full }, size, length) {
  const types = { key: 'string', value: 'u32' };
  const ops = usualOps / (length > 16 ? 10 : 5);
  const values = upTo(size);
  const keys = stringKeys(values, length);
  const picks = uniform(size, ops);
  const wanted = Array.from(picks, (n) => keys[n]);
  const maps = {
    [OURS]: heap.map('strings', types),
    Map: new Map(),
    sharedmap: openSharedmap(size, length),
    lmdb: openLmdb(types),
  };
  const measure = (work, count, expected, contenders, times = rounds) =>
    compare({ work: `${length}-character ${sized(size)}: ${work}`, ops: count, rounds: times, expected }, contenders);

  const inserts = contendersFor(maps, LOOPS.set, [keys, values], { ...sizeOf, setup: (map) => map.clear() });
  if (size < 1e6 || (full && length === 16))
    yield measure('inserts from empty', size, size, inserts, size < 1e6 ? rounds : 3);
  else for (const { run } of Object.values(inserts)) run();

  yield measure('get, same strings', ops, total(picks), contendersFor(maps, LOOPS.get, [wanted]));
  yield measure(
    'get, new strings',
    ops,
    total(picks),
    contendersFor(maps, LOOPS.get, () => [stringKeys(picks, length)]),
  );
  yield measure(
    'set, new strings',
    ops,
    size,
    contendersFor(maps, LOOPS.set, () => [stringKeys(picks, length), picks], sizeOf),
  );
  if (length === 16) {
    const [ours, out] = [maps[OURS], new Uint32Array(ops)];
    const newKeys = () => [stringKeys(picks, length)];
    yield measure('getMany, new strings', ops, total(picks), {
      ...contendersFor({ [OURS]: ours }, LOOPS.getMany, () => [...newKeys(), out], {
        setup: () => out.fill(0),
        answer: () => total(out),
      }),
      ...contendersFor({ Map: maps.Map }, LOOPS.get, newKeys),
    });
    // Each round adds to what the last has left.
    const added = () => {
      let before;
      return {
        setup(map) {
          before = LOOPS.iterate(map);
        },
        answer: (map) => LOOPS.iterate(map) - before,
      };
    };
    yield measure('addMany, new strings', ops, ops, {
      ...contendersFor({ [OURS]: ours }, LOOPS.addMany, newKeys, added()),
      ...contendersFor({ Map: maps.Map }, LOOPS.getAndSet, newKeys, added()),
    });
  }
  maps[OURS].destroy();
  await maps.lmdb.close();
}

/** Six-field objects under new 16-character keys. @param {import('../main.js').Context} context */
async function* objects({ heap, rounds, ops: usualOps }) {
  const [size, ops] = [1e4, usualOps / 5];
  const keys = stringKeys(upTo(size), 16);
  const picks = uniform(size, ops);
  const open = (name, value, frozen) => heap.map(name, { key: 'string', value, frozen });
  const peers = { Map: new Map(), lmdb: openLmdb({ key: 'string', value: 'json' }) };
  const ours = { json: open('json', 'json', false), structured: open('structured', structured, false) };
  for (const { run } of Object.values(
    contendersFor({ ...ours, ...peers }, LOOPS.set, [keys, Array.from(upTo(size), user)]),
  ))
    run();
  const measure = (work, map, expected, loop, args, hooks) =>
    compare(
      { work: `objects 10k: ${work}`, ops, rounds, expected },
      contendersFor({ [OURS]: map, ...peers }, loop, args, hooks),
    );
  const newKeys = () => [stringKeys(picks, 16)];
  yield measure('get, frozen', open('json', 'json', true), total(picks), LOOPS.getJson, newKeys);
  for (const [name, map] of Object.entries(ours)) {
    yield measure(`get, ${name}`, map, total(picks), LOOPS.getJson, newKeys);
    yield measure(`set, ${name}`, map, size, LOOPS.set, () => [...newKeys(), Array.from(picks, user)], sizeOf);
    map.destroy();
  }
  await peers.lmdb.close();
}

/** @param {import('../main.js').Context} context @param {number} size @param {'bytes' | 'json'} value */
async function* values({ heap, rounds, ops: usualOps }, size, value) {
  const types = { key: 'u32', value };
  const ops = usualOps / 10;
  const keys = numberKeys(size);
  const picks = uniform(size, ops);
  const make = (id) =>
    value === 'bytes' ? Buffer.allocUnsafe(100).fill(id) : { id, name: `user ${id}`, tags: ['a', 'b'], active: true };
  const all = Array.from(upTo(size), make);
  const maps = { [OURS]: heap.map('values', types), Map: new Map(), lmdb: openLmdb(types) };
  for (const { run } of Object.values(contendersFor(maps, LOOPS.set, [keys, all]))) run();
  const wanted = picks.map((n) => keys[n]);
  const measure = (work, expected, contenders) =>
    compare(
      { work: `${value === 'bytes' ? '100-byte' : 'JSON'} values ${sized(size)}: ${work}`, ops, rounds, expected },
      contenders,
    );

  if (value === 'bytes') {
    const gets = contendersFor(maps, LOOPS.getBytes, [wanted]);
    yield measure('get', 100 * ops, gets);
    // lmdb's own way around the allocation lends out a buffer that its next call overwrites.
    const lent = contendersFor({ lmdb: { get: maps.lmdb.getLent } }, LOOPS.getBytes, [wanted]);
    const into = contendersFor({ [OURS]: maps[OURS] }, LOOPS.getInto, [wanted, new Uint8Array(100)]);
    yield measure('getInto', 100 * ops, { ...gets, ...into, ...lent });
    const inPlace = contendersFor({ [OURS]: maps[OURS] }, LOOPS.read, [wanted]);
    yield measure('read', 100 * ops, { ...gets, ...inPlace, ...lent });
  } else {
    yield measure('get', total(picks), contendersFor(maps, LOOPS.getJson, [wanted]));
  }
  yield measure('set', size, contendersFor(maps, LOOPS.set, [wanted, Array.from(picks, make)], sizeOf));
  maps[OURS].destroy();
  await maps.lmdb.close();
}

/** @param {import('../main.js').Context} context */
export async function* records(context) {
  for (const size of [1e4, 1e6]) yield* strings(context, size, 16);
  yield* objects(context);
  for (const size of context.full ? [1e4, 1e6] : [1e4]) {
    yield* strings(context, size, 200);
    yield* values(context, size, 'bytes');
    yield* values(context, size, 'json');
  }
}
