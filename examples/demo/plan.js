// What the workers write, so that the page can check it: a worker's nth write stores n / SPAN under its key n % SPAN.

export const WORKERS = 3;
export const SPAN = 1_000_000;

/** @param {number} worker @param {number} n */
export const keyOf = (worker, n) => (n % SPAN) * WORKERS + worker;

/** @param {import('shared-cuckoo').SharedHeap} heap */
export const open = (heap) => ({
  map: heap.map('map', { key: 'u32', value: 'u32' }),
  /** How many of each worker's writes have returned. */
  written: Array.from({ length: WORKERS }, (_, worker) => heap.atomic(`written ${worker}`, 'f64')),
});
