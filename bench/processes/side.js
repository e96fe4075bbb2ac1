// One of the two workers or processes of a pair in pair.js.

import { setTimeout } from 'node:timers/promises';
import { parentPort } from 'node:worker_threads';
import { fresh } from '../measure.js';
import { openStore } from './stores.js';

const [KEYS, NUMBERS] = [10_000, 1_000_000];

/** Each returns its share of the answer. `side` is 0 or 1. */
const LOOPS = {
  fillNumbers({ numbers }, { side }) {
    for (let key = side; key < 1e6; key += 2) numbers.set(key, 1);
    return 0;
  },
  getNumbers({ numbers }, { indexes }) {
    let sum = 0;
    for (let i = 0; i < indexes.length; i++) sum += numbers.get(indexes[i]);
    return sum;
  },
  setNumbers({ numbers }, { indexes }) {
    for (let i = 0; i < indexes.length; i++) numbers.set(indexes[i], 1);
    return indexes.length;
  },
  get({ pages }, { keys }) {
    let length = 0;
    for (let i = 0; i < keys.length; i++) length += pages.get(keys[i]).length;
    return length / 200;
  },
  set({ pages }, { keys, text }) {
    for (let i = 0; i < keys.length; i++) pages.set(keys[i], text);
    return keys.length;
  },
  increment({ counts }, { keys }) {
    let counted = 0;
    for (let i = 0; i < keys.length; i++) counted += Math.sign(counts.increment(keys[i], 1).value);
    return counted;
  },
  lock({ heap }, { count, side }) {
    const mutex = heap.mutex(`mutex ${side}`);
    for (let i = 0; i < count; i++) mutex.lock().unlock();
    return count;
  },
  /** The sides take turns to add one. */
  wait({ heap }, { count, side }) {
    const turn = heap.atomic('turn', 'i32');
    for (let i = 0; i < count; i++) {
      for (let seen = turn.load(); seen % 2 !== side; seen = turn.load()) turn.wait(seen);
      turn.inc();
      turn.notify();
    }
    return count;
  },
  async waitAsync({ heap }, { count, side }) {
    const turn = heap.atomic('turn', 'i32');
    for (let i = 0; i < count; i++) {
      for (let seen = turn.load(); seen % 2 !== side; seen = turn.load()) await turn.waitAsync(seen);
      turn.inc();
      turn.notify();
    }
    return count;
  },
  async redis({ redis }, { keys, text, command }) {
    let done = 0;
    for (let start = 0; start < keys.length; start += 100) {
      const pipeline = redis.pipeline();
      for (let i = start; i < start + 100; i++) {
        if (command === 'get') pipeline.get(keys[i]);
        else if (command === 'set') pipeline.set(keys[i], text);
        else pipeline.incr(keys[i]);
      }
      for (const [, reply] of await pipeline.exec()) done += command === 'get' ? reply.length / 200 : reply ? 1 : 0;
    }
    return done;
  },
  lmdbGet({ lmdb }, { keys }) {
    let length = 0;
    for (let i = 0; i < keys.length; i++) length += lmdb.get(keys[i]).length;
    return length / 200;
  },
  /** Commits after every `batch` writes. */
  lmdbWrite({ lmdb }, { keys, text, command, batch }) {
    for (let start = 0; start < keys.length; start += batch) {
      lmdb.transactionSync(() => {
        for (let i = start; i < start + batch; i++)
          lmdb.putSync(keys[i], command === 'set' ? text : String(Number(lmdb.get(keys[i]) ?? 0) + 1));
      });
    }
    return keys.length;
  },
};

/** As a request's keys are: new strings, which no engine has hashed yet. Any 10,000 in a row are all the keys. */
function inputsOf({ count, side, prefix }) {
  const indexes = new Uint32Array(count).map((_, i) => ((i + side * count) * 7919) % NUMBERS);
  const keys =
    prefix && JSON.parse(JSON.stringify(Array.from(indexes, (n) => `${prefix}:${100_000_000 + (n % KEYS)}`)));
  return { indexes, keys, text: Buffer.alloc(200, 'text ').toString() };
}

/** Microseconds of CPU a second, of a process that watches a key. */
async function idle({ numbers }) {
  const stop = new AbortController();
  const watcher = numbers.watch(NUMBERS, { signal: stop.signal });
  await watcher.next();
  const waiting = watcher.next();
  const samples = [];
  while (samples.length < 5) {
    const before = process.cpuUsage();
    await setTimeout(4000);
    const { user, system } = process.cpuUsage(before);
    samples.push((user + system) / 4);
  }
  stop.abort();
  await Promise.allSettled([waiting]);
  return samples;
}

const copies = new Map();
let store;
let prepared;

const STEPS = {
  open(place) {
    store = openStore(place);
  },
  prepare(job) {
    const name = `${job.loop} ${job.command}`;
    if (!copies.has(name)) copies.set(name, fresh(LOOPS[job.loop]));
    prepared = { loop: copies.get(name), inputs: { ...job, ...inputsOf(job) } };
    globalThis.gc?.();
  },
  /** `process.hrtime` is one clock for the whole machine. */
  async run(start) {
    while (process.hrtime.bigint() < start);
    const answer = await prepared.loop(store, prepared.inputs);
    return { answer, end: process.hrtime.bigint() };
  },
  idle: () => idle(store),
};

(parentPort ?? process).on('message', async ([step, argument]) => {
  const reply = { result: await STEPS[step](argument) };
  if (parentPort) parentPort.postMessage(reply);
  else process.send(reply);
});
