// The smaller objects, each beside what it should cost little more than.

import { coverage, logger, stopwatch } from 'shared-cuckoo/diagnostics';
import { numberKeys, sized, uniform } from '../keys.js';
import { compare, contendersFor, OURS } from '../measure.js';

const LOOPS = {
  refAndUnref(map, keys) {
    let live = 0;
    for (let i = 0; i < keys.length; i++) if (!map.ref(keys[i]).unref()) live++;
    return live;
  },
  get(map, keys) {
    let live = 0;
    for (let i = 0; i < keys.length; i++) live += map.get(keys[i]);
    return live;
  },
  add(atomic, count) {
    const before = atomic.load();
    for (let i = 0; i < count; i++) atomic.add(1);
    return atomic.load() - before;
  },
  record(watch, count) {
    for (let i = 0; i < count; i++) watch.record(0.5 + (i & 1023));
  },
  inc(counter, count) {
    const before = counter.read();
    for (let i = 0; i < count; i++) counter.inc();
    return counter.read() - before;
  },
  dbg(log, count) {
    for (let i = 0; i < count; i++) log.dbg('unwanted');
    return count;
  },
  addNatively(array, count) {
    const before = array[0];
    for (let i = 0; i < count; i++) Atomics.add(array, 0, 1);
    return array[0] - before;
  },
};

/** @param {import('../main.js').Context} context */
export async function* objects({ heap, rounds, ops }) {
  const measure = (work, contenders) => compare({ work, ops, rounds, expected: ops }, contenders);
  for (const size of [1e3, 1e5]) {
    const keys = numberKeys(size);
    const refs = heap.refMap('refs', { key: 'u32', value: 'u32', init: () => 1 });
    const held = Array.from(keys, (key) => refs.ref(key));
    const map = heap.map('plain', { key: 'u32', value: 'u32' }).setMany(keys, new Uint32Array(size).fill(1));
    const wanted = uniform(size, ops).map((n) => keys[n]);
    yield measure(`RefMap ${sized(size)}: ref and unref of a live key`, {
      ...contendersFor({ [OURS]: refs }, LOOPS.refAndUnref, [wanted]),
      ...contendersFor({ 'our get': map }, LOOPS.get, [wanted]),
    });
    for (const ref of held) ref.unref();
    refs.destroy();
    map.destroy();
  }

  const native = contendersFor({ 'Atomics.add': new Uint32Array(new SharedArrayBuffer(4)) }, LOOPS.addNatively, [ops]);
  for (const type of ['i8', 'u64', 'f64']) for (let n = 0; n < 20_000; n++) heap.atomic(type, type).inc();
  yield measure('atomic u32: add', {
    ...contendersFor({ [OURS]: heap.atomic('atomic', 'u32') }, LOOPS.add, [ops]),
    ...native,
  });

  const watch = stopwatch(heap, 'bench');
  const hooks = { setup: () => watch.reset(), answer: () => watch.stats().count };
  yield measure('stopwatch: record', { ...contendersFor({ [OURS]: watch }, LOOPS.record, [ops], hooks), ...native });
  const inTasks = async () => {
    for (let done = 0; done < ops; done += 10_000) await LOOPS.record(stopwatch(heap, 'bench'), 10_000);
  };
  yield measure('stopwatch: record, outside a burst', { [OURS]: { ...hooks, run: inTasks }, ...native });
  yield measure('coverage: inc', {
    ...contendersFor({ [OURS]: coverage(heap, 'bench') }, LOOPS.inc, [ops]),
    ...native,
  });
  yield measure('logger: a disabled call', {
    ...contendersFor({ [OURS]: logger(heap, 'bench') }, LOOPS.dbg, [ops]),
    ...native,
  });
}
