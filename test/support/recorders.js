// Tasks that record histories of racing calls, in workers or in processes.

import { SEQUENTIAL } from './linearizable.js';

export const KEYS = 3;

/** Records until enough of its calls have overlapped other threads' calls. */
export function recorder({ heap, types, methods, random, signals, signal, keys }) {
  const map = heap.map('m', types);
  const keyOf = types.key === 'string' ? String : Number;
  const maybe = () => random(4) || undefined;
  const history = Array.from({ length: keys }, () => []);
  for (let calls = 0; calls < 15_000 || Atomics.load(signals, 2) < 3000; calls++) {
    const [key, method] = [random(keys), methods[random(methods.length)]];
    const [a, b] = method === 'compareAndSet' ? [maybe(), maybe()] : [1 + random(3)];
    let argument = a;
    if (method === 'getOrInsertComputed') argument = () => a;
    if (method === 'update') argument = (value) => (value === a ? undefined : (value ?? 0) + a);
    const start = Atomics.add(signals, 0, 1);
    const result = map[method](keyOf(key), argument, b);
    const end = Atomics.add(signals, 0, 1);
    if (end > start + 1) Atomics.add(signals, 2, 1);
    history[key].push({ method, a, b, result: method === 'set' ? undefined : result, start, end });
  }
  signal(signals, 1);
  return history;
}

/** Keeps the recorded keys moving, and their segments splitting and merging. */
export function resizer({ heap, types, signals }) {
  const map = heap.map('m', types);
  const keyOf = types.key === 'string' ? String : Number;
  while (Atomics.load(signals, 1) < 4) {
    for (let n = 100; n < 1000; n++) map.set(keyOf(n), n);
    for (let n = 100; n < 1000; n++) map.delete(keyOf(n));
  }
}

export const methodsFor = (types) =>
  Object.keys(SEQUENTIAL).filter((method) => method !== 'add' || types.value !== 'json');
