// Coverage counters, as Open vSwitch calls them: named counts of events over all threads, and their recent rates.

import { Event } from '../../assembly/abi.js';
import { CounterData, eventTotal } from '../core/diagnostics/meters.js';
import { inBackground } from '../core/scheduling/background.js';
import { checkInteger, show } from '../errors/arguments.js';
import type { SharedMap } from '../map/map.js';
import { Scope } from './scope.js';

/** A counter's total and its recent rates. The rates are estimated from readings taken about once a second. */
export interface CoverageStats {
  /** The count of all threads, past and present. */
  total: number;
  /** The mean number of events a second over the last 5 seconds. */
  rate5s: number;
  /** The mean number of events a second over the last minute. */
  rate1m: number;
  /** The mean number of events a second over the last hour. */
  rate1h: number;
}

/** The library's own counters, by name. */
const EVENTS = new Map([
  ['cuckoo_compaction', Event.Compaction],
  ['cuckoo_displacement', Event.Displacement],
  ['cuckoo_heap_full', Event.HeapFull],
  ['cuckoo_lock_wait', Event.LockWait],
  ['cuckoo_recovery', Event.Recovery],
  ['cuckoo_split', Event.Split],
]);

const [SECOND, MINUTE, HOUR] = [1000, 60_000, 3_600_000];

/** A counter's total at a time, which is in milliseconds since 1970. */
type Reading = [time: number, total: number];

/**
 * Estimates the total at `time`, by linear interpolation between the readings around it. Before the first reading or
 * after the last, it is that reading's total.
 */
function totalAt(readings: Reading[], time: number): number {
  const after = readings.findIndex(([when]) => when > time);
  if (after <= 0) return readings.at(after)?.[1] ?? 0;
  const [[t0, v0], [t1, v1]] = readings.slice(after - 1);
  return v0 + ((v1 - v0) * (time - t0)) / (t1 - t0);
}

/**
 * Drops readings as they age. It keeps one a second for the last few seconds, one every five seconds for the last
 * minute, and one a minute for the last hour.
 */
function thin(readings: Reading[], now: number): Reading[] {
  const spacing = (age: number): number =>
    age < 7 * SECOND ? SECOND : age < MINUTE + 10 * SECOND ? 5 * SECOND : MINUTE;
  return readings.filter(([time], index) => {
    if (readings[index + 1]?.[0] < now - HOUR) return false;
    const step = spacing(now - time);
    return index === 0 || Math.floor(time / step) !== Math.floor(readings[index - 1][0] / step);
  });
}

/**
 * The history of every counter's total, kept in the heap. Rates come from it, so an increment never reads the clock.
 */
export class Counters {
  readonly #scope: Scope;
  readonly #history: SharedMap<string, Reading[]>;

  constructor(scope: Scope) {
    this.#scope = scope;
    this.#history = scope.heap.map<string, Reading[]>(Scope.naming('history', 'coverage')[0], {
      key: 'string',
      value: 'json',
    });
    for (const [name, event] of EVENTS) this.begin(name, eventTotal(scope.core, event));
  }

  /** Records a counter's first reading, unless it already has a history. */
  begin(name: string, total: number): void {
    this.#history.setIfAbsent(name, [[Date.now(), total]]);
  }

  /** Returns the totals of the library's own counters and of those that any thread has created, sorted by name. */
  totals(): Map<string, number> {
    const scope = this.#scope;
    const totals = [...EVENTS].map(([name, event]): [string, number] => [name, eventTotal(scope.core, event)]);
    for (const { name } of scope.family('coverage')) {
      totals.push([name, new CounterData(scope.objects, ...Scope.naming('coverage', name)).total()]);
    }
    return new Map(totals.sort(([a], [b]) => (a < b ? -1 : 1)));
  }

  /** Adds a reading to a counter's history, and returns the earlier readings. */
  #note(name: string, total: number, now: number): Reading[] {
    const readings = (this.#history.get(name) ?? []).filter(([time]) => time <= now);
    const kept = readings.filter(([time], index) => time < now || index === 0);
    const { core } = this.#scope;
    // A failure to store the reading only makes the rates coarser. It must not fail the query, because the counters are
    // wanted most when the heap is full or a lock is stuck.
    inBackground(core, 'keeping the history of the counters', () =>
      core.briefly(() => this.#history.set(name, thin([...kept, [now, total]], now))),
    );
    return kept;
  }

  takeReadings(): void {
    const now = Date.now();
    for (const [name, total] of this.totals()) this.#note(name, total, now);
  }

  stats(name: string, total: number): CoverageStats {
    const now = Date.now();
    const readings: Reading[] = [...this.#note(name, total, now), [now, total]];
    const [rate5s, rate1m, rate1h] = [5 * SECOND, MINUTE, HOUR].map(
      (span) => Math.max(0, total - totalAt(readings, now - span)) / (span / SECOND),
    );
    return { total, rate5s, rate1m, rate1h };
  }
}

/**
 * A counter of events that all threads share. Get one from `coverage`. Each thread adds to a cache line of its own, and
 * the total outlives the threads. Its methods throw `ERR_CLOSED` once this thread has detached.
 */
export class Coverage {
  /** The name under which every thread opens this counter. */
  readonly name: string;
  readonly #label: string;
  readonly #data: CounterData;
  readonly #counters: Counters;

  /** @internal */
  constructor(scope: Scope, name: string) {
    const [stored, label] = Scope.naming('coverage', name);
    if (EVENTS.has(name)) throw new RangeError(`coverage: the name ${show(name)} is one of the library's own counters`);
    this.name = name;
    this.#label = label;
    this.#data = new CounterData(scope.objects, stored, label);
    this.#counters = scope.part(Counters);
    this.#counters.begin(name, 0);
  }

  /** Adds 1 to the counter. It takes no lock. */
  inc(): void {
    this.#data.add(1);
  }

  /**
   * Adds `amount` to the counter, without a lock. Throws a `RangeError` or `TypeError` unless `amount` is a safe
   * integer of 0 or more.
   */
  add(amount: number): void {
    if (!Number.isSafeInteger(amount) || amount < 0)
      checkInteger(`${this.#label}: the amount`, amount, 0, Number.MAX_SAFE_INTEGER);
    this.#data.add(amount);
  }

  /** Returns the total of all threads, past and present. It takes no lock. */
  read(): number {
    return this.#data.total();
  }

  /**
   * Returns the total, and its mean rise per second over the last 5 seconds, minute and hour. It also stores a reading
   * for later rates, but skips that if the heap is full, or a lock stays busy for a few milliseconds.
   */
  stats(): CoverageStats {
    return this.#counters.stats(this.name, this.read());
  }
}
