// One example of each path that a write can take. An example is found by running a script of writes
// until the map's statistics show that the last one took that path; seeds are fixed, so it does again.

import { withHash } from './heaps.js';
import { withThreads } from './steps.js';
import { KEY_TYPES, VALUE_TYPES } from './types.js';

export const LAYOUTS = [
  { key: 'u32', value: 'u32' },
  { key: 'f64', value: 'f64' },
  { key: 'string', value: 'u32' },
  { key: 'string', value: 'json' },
];

const range = (count) => Array.from({ length: count }, (_, n) => n);
const sets = (count) => range(count).map((n) => ['set', n, n]);
const GROW = sets(700);
const GROW_AND_SHRINK = [...sets(420), ...range(420).map((n) => ['delete', n])];
const rose = (name) => (before, after) => after[name] > before[name];
const stable = (before, after) => after.slots === before.slots;

/** A script, and either a test for the step to stop at or nothing, for its last. */
const PATHS = {
  insert: [sets(21)],
  overwrite: [[...sets(20), ['set', 3, 99]]],
  delete: [[...sets(20), ['delete', 3]]],
  'insert away from home': [sets(8), undefined, 'constant'],
  'delete away from home': [[...sets(8), ['delete', 7]], undefined, 'constant'],
  take: [[...sets(20), ['take', 3]]],
  'compare and set': [[...sets(20), ['compareAndSet', 3, 3, 99]]],
  displacement: [GROW, (before, after) => stable(before, after) && rose('displacements')(before, after)],
  doubling: [GROW, (before, after) => after.slots > before.slots],
  'first split': [GROW, rose('splits')],
  'later split': [GROW, (before, after) => before.splits > 0 && rose('splits')(before, after)],
  merge: [GROW_AND_SHRINK, rose('merges')],
  'last merge': [GROW_AND_SHRINK, (before, after) => after.segments === 4 && rose('merges')(before, after)],
  shrink: [GROW_AND_SHRINK, (before, after) => after.slots < before.slots && after.merges === before.merges],
  'longer chain': [
    GROW,
    (before, after) => before.overflowBuckets > 0 && rose('overflowBuckets')(before, after),
    'constant',
  ],
  clear: [[...sets(30), ['clear']]],
  'insert after clear': [[['clear'], ['set', 1, 1]]],
  reserve: [[...sets(20), ['reserve', 150]]],
};

export const PATH_NAMES = Object.keys(PATHS);

/** Translates between a script's small numbers and a map's keys and values. */
export class Subject {
  constructor(thread, types, hash = 'seeded') {
    this.map = withHash(hash, () => thread.map('m', types));
    this.types = types;
    this.keyOf = KEY_TYPES[types.key].nth;
    this.valueFor = VALUE_TYPES[types.value].nth;
  }

  run([method, key, ...values]) {
    if (method === 'reserve') return this.map.reserve(key);
    return this.map[method](this.keyOf(key ?? 0), ...values.map(this.valueFor));
  }

  /** Applies a step to a model, which holds values as JSON. */
  apply(model, [method, key, ...values]) {
    if (method === 'clear') model.clear();
    else if (values.length > 0) model.set(this.keyOf(key), JSON.stringify(this.valueFor(values.at(-1))));
    else if (method !== 'reserve') model.delete(this.keyOf(key));
    return model;
  }

  /** Which of the models the map matches, by `get` and by iteration alike. Throws if none. */
  matchOne(models) {
    const listed = [...this.map];
    const keys = new Set(models.flatMap((model) => [...model.keys()]));
    const index = models.findIndex(
      (model) =>
        listed.length === model.size &&
        new Set(listed.map(([key]) => key)).size === model.size &&
        listed.every(([key, value]) => model.get(key) === JSON.stringify(value)) &&
        [...keys].every((key) => model.get(key) === JSON.stringify(this.map.get(key))),
    );
    if (index < 0) throw new Error(`The map's ${listed.length} entries are none of the states that it may be in`);
    return index;
  }
}

/** `prepare(thread)` brings a new heap to just before the write; `before` and `after` are its models. */
export function exampleOf(path, types) {
  const [script, isWanted, hash] = PATHS[path];
  return withThreads(1, (thread) => {
    const subject = new Subject(thread, types, hash);
    const before = new Map();
    for (const [index, write] of script.entries()) {
      const stats = subject.map.stats();
      subject.run(write);
      if (isWanted ? isWanted(stats, subject.map.stats()) : index === script.length - 1) {
        const prepare = (thread) => {
          const subject = new Subject(thread, types, hash);
          for (const earlier of script.slice(0, index)) subject.run(earlier);
          return subject;
        };
        return { prepare, write, before, after: subject.apply(new Map(before), write) };
      }
      subject.apply(before, write);
    }
    throw new Error(`No write took the path "${path}"`);
  });
}

/**
 * Keeps one segment just short of splitting and turns its passing keys over, so that the lasting
 * ones keep moving between their buckets. Returns the numbers of the lasting keys, of the passing ones and of
 * spare ones for that segment, and a step of churn.
 */
export function crowd(subject, random) {
  const { map, keyOf } = subject;
  const numbers = new Map(Array.from({ length: 3000 }, (_, n) => [keyOf(n), n]));
  for (const n of numbers.values()) subject.run(['set', n, n]);
  // The first fifth in iteration order all belong to a new map's first segment.
  const spare = map.scan(undefined, 600).entries.map(([key]) => numbers.get(key));
  map.clear();
  // Each split adds a segment as large as the old one.
  let before = map.stats();
  for (let at = 0; subject.run(['set', spare[at], 0]).stats().splits === before.splits; at++) before = map.stats();
  const slots = (map.stats().slots - before.slots) / (map.stats().splits - before.splits);
  const capacity = Math.floor(slots * (subject.types.key === 'f64' ? 0.85 : 0.9));
  map.clear();
  const passing = spare.splice(0, capacity - 2);
  for (const n of passing) subject.run(['set', n, n]);
  const lasting = passing.splice(0, passing.length >> 1);
  const churn = (count) => {
    for (let turn = 0; turn < count; turn++) {
      const [leaving, coming] = [random(passing.length), random(spare.length)];
      subject.run(['delete', passing[leaving]]);
      [passing[leaving], spare[coming]] = [spare[coming], passing[leaving]];
      subject.run(['set', passing[leaving], passing[leaving]]);
    }
  };
  return { lasting, passing, spare, churn };
}
