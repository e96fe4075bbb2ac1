// Results in other units than nanoseconds.

export const PEER = 'ovsdb-server';

/** @param {import('../measure.js').Result} result @param {'µs' | 'ms'} unit */
export function inUnit(result, unit) {
  const scale = unit === 'ms' ? 1e6 : 1e3;
  const samples = Object.entries(result.samples).map(([name, all]) => [name, all.map((ns) => ns / scale)]);
  return { work: result.work, unit, samples: Object.fromEntries(samples) };
}

/** Gathers figures that are not the time of a whole round. */
export class Figures {
  /** @type {Map<string, import('../measure.js').Result>} */
  results = new Map();

  add(work, unit, name, value) {
    if (!this.results.has(work)) this.results.set(work, { work, unit, samples: {} });
    const { samples } = this.results.get(work);
    samples[name] = [...(samples[name] ?? []), value];
  }
}

/** The milliseconds that `action` takes. @param {() => Promise<unknown>} action */
export async function timed(action) {
  const started = performance.now();
  await action();
  return performance.now() - started;
}
