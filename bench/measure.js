// Timing. Contenders take turns within each round, so that a noisy machine slows them all alike,
// and a ratio is the median of the rounds' own ratios.

/**
 * @typedef {object} Contender
 * @property {() => unknown} [setup] Not timed.
 * @property {() => unknown} run Timed, unless it returns `{ answer, ms }` with its own time.
 * @property {() => unknown} [answer] Not timed; replaces what `run` returned.
 * @property {number} [ops] How many operations `run` does, if not the comparison's number.
 * @property {unknown} [expected] Its right answer, if not the comparison's.
 *
 * @typedef {object} Result
 * @property {string} work
 * @property {string} unit
 * @property {Record<string, number[]>} samples By contender; ours is the first. Less is better.
 */

export const OURS = 'shared-cuckoo';

/** @param {number[]} samples @param {number} fraction */
export function quantile(samples, fraction) {
  const sorted = [...samples].sort((a, b) => a - b);
  const at = fraction * (sorted.length - 1);
  return sorted[Math.floor(at)] + (sorted[Math.ceil(at)] - sorted[Math.floor(at)]) * (at % 1);
}

export const median = (/** @type {number[]} */ samples) => quantile(samples, 0.5);

/** Half the interquartile range, as a fraction of the median. @param {number[]} samples */
export const spread = (samples) => (quantile(samples, 0.75) - quantile(samples, 0.25)) / 2 / median(samples);

/** How many times as fast `ours` is as `peer`. @param {number[]} ours @param {number[]} peer */
export const speedup = (ours, peer) => median(ours.map((sample, round) => peer[round] / sample));

let copies = 0;

/**
 * A copy of a loop with its own type feedback, so that one contender does not make its calls
 * polymorphic for the next. The loop is a method, and can use only its arguments.
 * @template {Function} F @param {F} loop @returns {F}
 */
export function fresh(loop) {
  return new Function(`return Object.values({ ${loop} })[0] // ${copies++}`)();
}

/**
 * A contender for each map, running its own copy of `loop(map, ...args)`.
 * @param {Record<string, any>} maps
 * @param {Function} loop A method, as in loops.js.
 * @param {unknown[] | (() => unknown[])} args Or what makes them anew for each round.
 * @param {{ setup?(map: any): unknown, answer?(map: any): unknown }} hooks
 * @returns {Record<string, Contender>}
 */
export function contendersFor(maps, loop, args, { setup, answer } = {}) {
  const contender = (/** @type {any} */ map) => {
    const copy = fresh(loop);
    let current = args;
    const run = () => copy(map, ...current);
    return {
      setup() {
        setup?.(map);
        if (typeof args === 'function') current = args();
      },
      run: map.batch && loop.name === 'set' ? () => map.batch(run) : run,
      answer: answer && (() => answer(map)),
    };
  };
  return Object.fromEntries(Object.entries(maps).map(([name, map]) => [name, contender(map)]));
}

/** @type {(work: string) => boolean} */
let isTimed = () => true;

/** From now on, every other work gets only its warm-up round, which later works may build on. @param {string[]} works */
export function timeOnly(works) {
  isTimed = (work) => works.includes(work);
}

/**
 * Runs one warm-up round and `rounds` timed ones, and checks every answer.
 * @param {{ work: string, ops: number, rounds: number, expected: unknown }} comparison
 * @param {Record<string, Contender>} contenders
 * @returns {Promise<Result>}
 */
export async function compare({ work, ops, rounds, expected }, contenders) {
  const names = Object.keys(contenders);
  // What an earlier comparison left is not this one's to collect.
  globalThis.gc?.();
  const samples = Object.fromEntries(names.map((name) => [name, []]));
  for (let round = -1; round < (isTimed(work) ? rounds : 0); round++) {
    for (const name of round % 2 ? [...names].reverse() : names) {
      const contender = contenders[name];
      await contender.setup?.();
      const started = performance.now();
      const outcome = await contender.run();
      const ms = outcome?.ms ?? performance.now() - started;
      const answer = contender.answer ? await contender.answer() : (outcome?.answer ?? outcome);
      const right = contender.expected ?? expected;
      if (answer !== right) throw new Error(`${work}: ${name} answered ${answer}, not ${right}`);
      if (round >= 0) samples[name].push((ms * 1e6) / (contender.ops ?? ops));
    }
  }
  return { work, unit: 'ns', samples };
}
