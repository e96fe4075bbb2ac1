import { StopwatchLayout } from '../../assembly/diagnostics/abi.js';
import { StopwatchData, type Summary } from '../core/diagnostics/meters.js';
import { checkFunction, checkOptions, isThenable, outOfRange, wrongType } from '../errors/arguments.js';
import { HeapError } from '../errors/heap-error.js';
import { Scope } from './scope.js';
import { type Digest, digest, type Statistics } from './statistics.js';

export type Unit = 'ns' | 'us' | 'ms' | 's';

export interface StopwatchOptions {
  /** Of recorded durations and of the statistics; the same in every thread. By default `'ms'`. */
  unit?: Unit;
  /** What times a sample: `'monotonic'` (the default), `'wall'`, or your own function that returns milliseconds. */
  clock?: 'monotonic' | 'wall' | (() => number);
}

/** All samples since the last reset, and those of the last 1, 5 and 10 minutes. */
export interface StopwatchStats extends Statistics {
  unit: Unit;
  last1m: Statistics;
  last5m: Statistics;
  last10m: Statistics;
}

export const NANOSECONDS: Record<Unit, number> = { ns: 1, us: 1e3, ms: 1e6, s: 1e9 };
const CLOCKS = { monotonic: (): number => performance.now(), wall: (): number => Date.now() };
const MAX_NANOSECONDS = 2 ** (StopwatchLayout.LowestExponent + (StopwatchLayout.Bins >> StopwatchLayout.BinBits));
const SLICES_A_MINUTE = StopwatchLayout.Slices / 10;

// Reading the time costs more than the rest of a record. So once this many samples have come in one
// slice and in one task, only every so many look at it; the others go to the latest known slice.
const BURST = 16_384;
const BURST_STRIDE = 32;

const presentSlice = (): number => Math.floor((Date.now() * SLICES_A_MINUTE) / 60_000) + StopwatchLayout.Slices;

/** A sample that is being timed. Any number can be, at once. */
export class Sample implements Disposable {
  readonly #watch: Stopwatch;
  readonly #started: number;
  #running = true;

  /** @internal */
  constructor(watch: Stopwatch) {
    this.#watch = watch;
    this.#started = watch.now();
  }

  /** Records the sample, and returns its duration. A second call throws. */
  stop(): number {
    if (!this.#running)
      throw new HeapError('ERR_CLOSED', `${this.#watch.label}: this sample has already been stopped.`);
    this.#running = false;
    return this.#watch.recordSince(this.#started);
  }

  /** Stops the sample, if it is still running. */
  [Symbol.dispose](): void {
    if (this.#running) this.stop();
  }

  /** @internal */
  get running(): boolean {
    return this.#running;
  }
}

/** Durations from all threads, in a fixed amount of shared memory. Recording takes no lock. */
export class Stopwatch {
  readonly name: string;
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

  /** Adds a duration, in the stopwatch's unit. Takes no shared memory, and creates no object. */
  record(duration: number): void {
    if (typeof duration !== 'number' || !(duration >= 0 && duration < this.#max)) throw this.#refusal(duration);
    const skips = ++this.#inBurst > BURST && this.#inBurst % BURST_STRIDE !== 0;
    this.#data.record(duration, this.#scale, skips ? 0 : this.#lookAtTime());
  }

  #refusal(duration: unknown): Error {
    const wanted = `a number of ${this.unit} from 0 to below ${this.#max}`;
    return (typeof duration === 'number' ? outOfRange : wrongType)(`${this.label}: the duration`, wanted, duration);
  }

  #lookAtTime(): number {
    const slice = presentSlice();
    if (slice !== this.#slice) this.#inBurst = 0;
    else if (this.#inBurst === BURST) Promise.resolve().then(() => this.#endBurst());
    // Kept small, so that it stays an integer to the optimiser.
    else if (this.#inBurst > BURST) this.#inBurst = BURST;
    this.#slice = slice;
    return slice;
  }

  #endBurst(): void {
    this.#inBurst = 0;
  }

  /** @internal */
  recordSince(started: number): number {
    // A wall clock can be set back.
    const duration = Math.max(0, ((this.now() - started) * 1e6) / this.#scale);
    this.record(duration);
    return duration;
  }

  /** Begins a sample. End it with its own `stop`, with `using`, or with this object's `stop`. */
  start(): Sample {
    this.#latest = new Sample(this);
    return this.#latest;
  }

  /** Stops the sample that this object started last, and returns its duration. */
  stop(): number {
    if (!this.#latest?.running)
      throw new HeapError('ERR_CLOSED', `${this.label}: no sample is running. Call start first.`);
    return this.#latest.stop();
  }

  /** Times `action`, or the promise that it returns, whether it succeeds or fails. */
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

  #summarise(minutes: number): Summary {
    return this.#data.summarise(presentSlice(), minutes * SLICES_A_MINUTE);
  }

  #digest(minutes: number): Digest {
    return digest(this.#summarise(minutes), this.#scale);
  }

  /** @internal The count and the sum of the same samples. Unlike the mean times the count, this sum never falls. */
  totals(): { count: number; total: number } {
    return this.#summarise(0);
  }

  /** The figures for all threads. A window drops its oldest samples 15 seconds' worth at a time. */
  stats(): StopwatchStats {
    // The shortest first, so that samples that come meanwhile cannot make it count more than a longer one.
    const [last1m, last5m, last10m, overall] = [1, 5, 10, 0].map((minutes) => this.#digest(minutes)[0]);
    return { unit: this.unit, ...overall, last1m, last5m, last10m };
  }

  /** Any percentile, from 0 to 100, of all samples since the last reset. */
  percentile(p: number): number {
    if (typeof p === 'number' && p >= 0 && p <= 100) return this.#digest(0)[1](p);
    throw (typeof p === 'number' ? outOfRange : wrongType)(
      `${this.label}: the percentile`,
      'a number from 0 to 100',
      p,
    );
  }

  /** Forgets all samples, for every thread. */
  reset(): void {
    this.#data.reset(presentSlice());
  }
}

/** Every thread's stopwatches. */
export function allStopwatches(scope: Scope): Stopwatch[] {
  return scope
    .family('stopwatch')
    .map(({ name, type }) => new Stopwatch(scope, name, { unit: type.slice('stopwatch<'.length, -1) as Unit }));
}
