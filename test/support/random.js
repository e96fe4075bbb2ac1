/** Set SEED to repeat a run. */
export const seed = Number(process.env.SEED ?? 1);

/** A generator of integers below its argument (mulberry32). */
export function randomInts(start) {
  let state = start | 0;
  return (below = 2 ** 32) => {
    state = (state + 0x6d2b79f5) | 0;
    let mixed = Math.imul(state ^ (state >>> 15), state | 1);
    mixed ^= mixed + Math.imul(mixed ^ (mixed >>> 7), mixed | 61);
    return ((mixed ^ (mixed >>> 14)) >>> 0) % below;
  };
}
