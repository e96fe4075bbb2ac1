// Stopwatches, which collect durations from all threads. Samples are kept overall and in time slices of 15 seconds,
// from which the windows of 1, 5 and 10 minutes are made. statistics.ts computes the figures.

import { StopwatchLayout } from '../../assembly/diagnostics/abi.js';
import { StopwatchData, type Summary } from '../core/diagnostics/meters.js';
import { checkFunction, checkOptions, isThenable, outOfRange, wrongType } from '../errors/arguments.js';
import { HeapError } from '../errors/heap-error.js';
import { Scope } from './scope.js';
import { type Digest, digest, type Statistics } from './statistics.js';

/** The unit of a stopwatch's durations: nanoseconds, microseconds, milliseconds or seconds. */
export type Unit = 'ns' | 'us' | 'ms' | 's';

/** The options of `stopwatch`. */
export interface StopwatchOptions {
  /** The unit of recorded durations and of the statistics. It must be the same in every thread. By default `'ms'`. */
  unit?: Unit;
  /**
   * The clock that `start` and `time` read: `'monotonic'` (the default) for `performance.now()`, `'wall'` for
   * `Date.now()`, or your own function, which returns milliseconds whatever the unit.
   */
  clock?: 'monotonic' | 'wall' | (() => number);
}

/**
 * The statistics of all samples since the last reset, and of three recent windows. A window drops its oldest samples 15
 * seconds' worth at a time, by the wall clock.
 */
export interface StopwatchStats extends Statistics {
  /** The unit of all durations here. */
  unit: Unit;
  /** The samples of the last 45 to 60 seconds. */
  last1m: Statistics;
  /** The samples of the last 5 minutes, less up to 15 seconds. */
  last5m: Statistics;
  /** The samples of the last 10 minutes, less up to 15 seconds. */
  last10m: Statistics;
}

export const NANOSECONDS: Record<Unit, number> = { ns: 1, us: 1e3, ms: 1e6, s: 1e9 };
const CLOCKS = { monotonic: (): number => performance.now(), wall: (): number => Date.now() };
const MAX_NANOSECONDS = 2 ** (StopwatchLayout.LowestExponent + (StopwatchLayout.Bins >> StopwatchLayout.BinBits));
const SLICES_A_MINUTE = StopwatchLayout.Slices / 10;

// Reading the clock costs more than the rest of `record`. So once `BURST` samples have come in one time slice and one
// task, only every `BURST_STRIDE`th sample reads it. The others are counted in the latest known slice.
const BURST = 16_384;
const BURST_STRIDE = 32;

const presentSlice = (): number => Math.floor((Date.now() * SLICES_A_MINUTE) / 60_000) + StopwatchLayout.Slices;

/** One duration that is being timed, from a stopwatch's `start`. Any number of samples can run at once. */
export class Sample implements Disposable {
  readonly #watch: Stopwatch;
  readonly #started: number;
  #running = true;

  /** @internal */
  constructor(watch: Stopwatch) {
    this.#watch = watch;
    this.#started = watch.now();
  }

  /** Records the sample, and returns its duration in the stopwatch's unit. A second call throws `ERR_CLOSED`. */
  stop(): number {
    if (!this.#running)
      throw new HeapError('ERR_CLOSED', `${this.#watch.label}: this sample has already been stopped.`);
    this.#running = false;
    return this.#watch.recordSince(this.#started);
  }

  /** Stops and records the sample, unless it has been stopped already. */
  [Symbol.dispose](): void {
    if (this.#running) this.stop();
  }

  /** @internal */
  get running(): boolean {
    return this.#running;
  }
}

/**
 * Collects durations from all threads, in a fixed amount of shared memory. Get one from `stopwatch`. Neither recording
 * nor reading waits for another thread. Both throw `ERR_CLOSED` once this thread has detached.
 */
export class Stopwatch {
  /** The name under which every thread opens this stopwatch. */
  readonly name: string;
  /** The unit of recorded durations and of the statistics. */
  readonly unit: Unit;
  /** @internal */
  readonly label: string;
  /** @internal */
  readonly now: () => number;
  readonly #data: StopwatchData;
  readonly #scale: number;
  readonly #max: number;
  #latest: Sample | undefined;
  #slice = 0;
  #inBurst = 0;

  /** @internal */
  constructor(scope: Scope, name: string, options: StopwatchOptions) {
    const [stored, label] = Scope.naming('stopwatch', name);
    checkOptions(label, options, ['unit', 'clock']);
    const { unit = 'ms', clock = 'monotonic' } = options;
    if (!Object.hasOwn(NANOSECONDS, unit)) throw wrongType(`${label}: the unit`, 'one of ns, us, ms, s', unit);
    if (typeof clock !== 'function' && !Object.hasOwn(CLOCKS, clock)) {
      throw wrongType(`${label}: the clock`, "'monotonic', 'wall' or a function", clock);
    }
    this.name = name;
    this.unit = unit;
    this.label = label;
    this.now = typeof clock === 'function' ? clock : CLOCKS[clock];
    this.#scale = NANOSECONDS[unit];
    this.#max = MAX_NANOSECONDS / this.#scale;
    this.#data = new StopwatchData(scope.objects, stored, label, unit);
  }

  /**
   * Records a duration, in the stopwatch's unit. It takes no lock, allocates no shared memory and creates no object.
   * Throws a `RangeError` unless the duration is from 0 to about 52 days, and a `TypeError` if it is not a number.
   */
  record(duration: number): void {
    if (typeof duration !== 'number' || !(duration >= 0 && duration < this.#max)) throw this.#refusal(duration);
    const skips = ++this.#inBurst > BURST && this.#inBurst % BURST_STRIDE !== 0;
    this.#data.record(duration, this.#scale, skips ? 0 : this.#lookAtTime());
  }

  #refusal(duration: unknown): Error {
    const wanted = `a number of ${this.unit} from 0 to below ${this.#max}`;
    return (typeof duration === 'number' ? outOfRange : wrongType)(`${this.label}: the duration`, wanted, duration);
  }

  /** Reads the clock, and returns the present time slice. A burst ends with a new slice, or with the present task. */
  #lookAtTime(): number {
    const slice = presentSlice();
    if (slice !== this.#slice) this.#inBurst = 0;
    else if (this.#inBurst === BURST) Promise.resolve().then(() => this.#endBurst());
    // Keep the count small, so that the engine can go on treating it as a small integer.
    else if (this.#inBurst > BURST) this.#inBurst = BURST;
    this.#slice = slice;
    return slice;
  }

  #endBurst(): void {
    this.#inBurst = 0;
  }

  /** @internal */
  recordSince(started: number): number {
    // The duration can come out negative if a wall clock has been set back.
    const duration = Math.max(0, ((this.now() - started) * 1e6) / this.#scale);
    this.record(duration);
    return duration;
  }

  /**
   * Starts timing a sample, and returns it. End it with its own `stop`, with `using`, or with this stopwatch's `stop`.
   * Samples may overlap.
   */
  start(): Sample {
    this.#latest = new Sample(this);
    return this.#latest;
  }

  /**
   * Stops and records the sample that this object started last, and returns its duration in the stopwatch's unit.
   * Throws `ERR_CLOSED` if there is none, or it has been stopped already.
   */
  stop(): number {
    if (!this.#latest?.running)
      throw new HeapError('ERR_CLOSED', `${this.label}: no sample is running. Call start first.`);
    return this.#latest.stop();
  }

  /**
   * Calls `action`, records how long it took, and returns its result. If that is a promise, the sample lasts until it
   * settles, and a promise of the same outcome is returned. A failure is timed too, and passed on.
   */
  time<R>(action: () => R): R {
    if (typeof action !== 'function') checkFunction(`${this.label}: the callback`, action);
    const started = this.now();
    let result: R | undefined;
    try {
      result = action();
      return isThenable(result) ? (Promise.resolve(result).finally(() => this.recordSince(started)) as R) : result;
    } finally {
      if (!isThenable(result)) this.recordSince(started);
    }
  }

  /** Sums up the samples of the last `minutes`, or with 0 all samples since the last reset. */
  #summarise(minutes: number): Summary {
    return this.#data.summarise(presentSlice(), minutes * SLICES_A_MINUTE);
  }

  #digest(minutes: number): Digest {
    return digest(this.#summarise(minutes), this.#scale);
  }

  /**
   * @internal The count and the sum of the same samples. Unlike the mean times the count, only a reset lowers the sum.
   */
  totals(): { count: number; total: number } {
    return this.#summarise(0);
  }

  /** Returns the statistics of all threads' samples: since the last reset, and over the last 1, 5 and 10 minutes. */
  stats(): StopwatchStats {
    // Read the shortest window first, so that samples which arrive meanwhile cannot make it outnumber a longer one.
    const [last1m, last5m, last10m, overall] = [1, 5, 10, 0].map((minutes) => this.#digest(minutes)[0]);
    return { unit: this.unit, ...overall, last1m, last5m, last10m };
  }

  /**
   * Returns the `p`th percentile of all samples since the last reset, in the stopwatch's unit and within 2%, or 0 if
   * there are none. Throws a `RangeError` unless `p` is from 0 to 100, and a `TypeError` if it is not a number.
   */
  percentile(p: number): number {
    if (typeof p === 'number' && p >= 0 && p <= 100) return this.#digest(0)[1](p);
    throw (typeof p === 'number' ? outOfRange : wrongType)(
      `${this.label}: the percentile`,
      'a number from 0 to 100',
      p,
    );
  }

  /** Forgets all samples, overall and in the windows, for every thread. */
  reset(): void {
    this.#data.reset(presentSlice());
  }
}

/** Opens all of the heap's stopwatches, whichever thread created them. */
export function allStopwatches(scope: Scope): Stopwatch[] {
  return scope
    .family('stopwatch')
    .map(({ name, type }) => new Stopwatch(scope, name, { unit: type.slice('stopwatch<'.length, -1) as Unit }));
}
