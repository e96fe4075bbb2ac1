// One thread, u32 keys and values.

import { largeKeys, numberKeys, sized, total, uniform, upTo, zipf } from '../keys.js';
import { LOOPS } from '../loops.js';
import { compare, contendersFor, OURS } from '../measure.js';
import { LockedTable } from '../peers/locked-table.js';
import { startOwner } from '../peers/messages.js';
import { openLmdb } from '../peers/packages.js';

const U32 = { key: 'u32', value: 'u32' };
const MESSAGES = 20_000;
const LMDB_OPS = 100_000;

function columnContenders(ours, map) {
  const summed = ({ run }) => {
    let column;
    return {
      run() {
        column = run();
      },
      answer: () => total(column),
    };
  };
  return {
    [OURS]: summed(contendersFor({ ours }, LOOPS.columns, []).ours),
    Map: summed(contendersFor({ map }, LOOPS.fillColumns, []).map),
  };
}

/** The case that favours us. @param {import('../main.js').Context} context */
async function* withLargeKeys({ heap, rounds, ops }) {
  const size = 1e6;
  const [keys, picks] = [largeKeys(size), uniform(size, ops)];
  const maps = { [OURS]: heap.map('numbers', U32), Map: new Map() };
  const hooks = { answer: (map) => map.size, setup: (map) => map.clear() };
  const inserts = contendersFor(maps, LOOPS.set, [keys, upTo(size)], hooks);
  yield compare({ work: 'u32 1M, keys up to 2^32: inserts from empty', ops: size, rounds, expected: size }, inserts);
  const gets = contendersFor(maps, LOOPS.get, [picks.map((n) => keys[n])]);
  yield compare({ work: 'u32 1M, keys up to 2^32: get, hits', ops, rounds, expected: total(picks) }, gets);
  maps[OURS].destroy();
}

/** @param {import('../main.js').Context} context @param {number} size */
async function* atSize({ heap, libcuckoo, rounds: usualRounds, ops }, size) {
  const rounds = size > 1e6 ? 3 : usualRounds;
  const [keys, values] = [numberKeys(size), upTo(size)];
  const picks = uniform(size, ops);
  const wanted = picks.map((n) => keys[n]);
  const ours = heap.map('numbers', U32);
  const maps = { [OURS]: ours, Map: new Map(), 'locked table': new LockedTable(LockedTable.buffer(size)) };
  const native = (work, ...args) => (libcuckoo ? { libcuckoo: { run: () => libcuckoo.run(work, ...args) } } : {});
  const measure = (work, count, expected, contenders) =>
    compare({ work: `u32 ${sized(size)}: ${work}`, ops: count, rounds, expected }, contenders);
  const sizeOf = { answer: (map) => map.size };

  yield measure('inserts from empty', size, size, {
    ...contendersFor(maps, LOOPS.set, [keys, values], { ...sizeOf, setup: (map) => map.clear() }),
    ...native('insert', keys, values),
  });

  const others = {};
  const closers = [];
  if (size <= 1e6) {
    const [lmdb, owner] = [openLmdb(U32), startOwner(keys)];
    lmdb.batch(() => LOOPS.set(lmdb, keys, values));
    const part = (count) => ({ ops: count, expected: total(picks.subarray(0, count)) });
    others.lmdb = { ...contendersFor({ lmdb }, LOOPS.get, [wanted.subarray(0, LMDB_OPS)]).lmdb, ...part(LMDB_OPS) };
    others.messages = { run: () => owner.sum(wanted.subarray(0, MESSAGES)), ...part(MESSAGES) };
    closers.push(lmdb, owner);
  }
  yield measure('get, hits', ops, total(picks), {
    ...contendersFor(maps, LOOPS.get, [wanted]),
    ...native('get', wanted),
    ...others,
  });
  for (const each of closers) await each.close();

  const popular = zipf(size, ops);
  const popularKeys = popular.map((n) => keys[n]);
  yield measure('get, Zipf', ops, total(popular), {
    ...contendersFor(maps, LOOPS.get, [popularKeys]),
    ...native('get', popularKeys),
  });

  const absent = numberKeys(ops, size);
  yield measure('get, misses', ops, ops, { ...contendersFor(maps, LOOPS.miss, [absent]), ...native('miss', absent) });

  const out = new Uint32Array(ops);
  yield measure('getMany', ops, total(picks), {
    [OURS]: { setup: () => out.fill(0), run: () => void ours.getMany(wanted, out), answer: () => total(out) },
    ...contendersFor({ Map: maps.Map }, LOOPS.get, [wanted]),
  });

  yield measure('overwrite', ops, size, {
    ...contendersFor(maps, LOOPS.set, [wanted, picks], sizeOf),
    ...native('set', wanted, picks),
  });
  yield measure('setMany, overwrite', ops, size, {
    [OURS]: { run: () => void ours.setMany(wanted, picks), answer: () => ours.size },
    ...contendersFor({ Map: maps.Map }, LOOPS.set, [wanted, picks], sizeOf),
  });
  yield measure('iteration', size, total(values), {
    ...contendersFor(maps, LOOPS.iterate, []),
    ...native('iterate', keys.subarray(0, 0)),
  });

  yield measure('forEach', size, total(values), contendersFor({ [OURS]: ours, Map: maps.Map }, LOOPS.forEach, []));
  yield measure('columns', size, total(values), columnContenders(ours, maps.Map));

  const refill = (map) => LOOPS.set(map, keys, values);
  const refillNative = (contender) =>
    libcuckoo && { libcuckoo: { ...contender, setup: () => libcuckoo.run('insert', keys, values) } };
  const added = { setup: refill, answer: (map) => LOOPS.iterate(map) };
  yield measure('add', ops, total(values) + ops, {
    ...contendersFor(maps, LOOPS.add, [wanted], added),
    ...contendersFor({ Map: maps.Map }, LOOPS.getAndSet, [wanted], added),
    ...refillNative({
      run: () => libcuckoo.run('add', wanted),
      answer: async () => (await libcuckoo.run('iterate', keys.subarray(0, 0))).answer,
    }),
  });

  // Not in the order of insertion, which a Map's entries are stored in.
  const shuffled = keys.toSorted();
  yield measure('delete, to empty', size, size, {
    ...contendersFor(maps, LOOPS.delete, [shuffled], { setup: refill }),
    ...refillNative({ run: () => libcuckoo.run('delete', shuffled) }),
  });
  ours.destroy();
}

/** @param {import('../main.js').Context} context */
export async function* numbers(context) {
  for (const size of context.full ? [1e4, 1e6, 1e7] : [1e4, 1e6]) yield* atSize(context, size);
  yield* withLargeKeys(context);
}
