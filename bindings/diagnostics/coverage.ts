import { Event } from '../../assembly/abi.js';
import { CounterData, eventTotal } from '../core/diagnostics/meters.js';
import { inBackground } from '../core/scheduling/background.js';
import { checkInteger, show } from '../errors/arguments.js';
import type { SharedMap } from '../map/map.js';
import { Scope } from './scope.js';

/** A total, and its mean rise per second over three spans of time. */
export interface CoverageStats {
  total: number;
  rate5s: number;
  rate1m: number;
  rate1h: number;
}

/** What the library counts about itself. */
const EVENTS = new Map([
  ['cuckoo_compaction', Event.Compaction],
  ['cuckoo_displacement', Event.Displacement],
  ['cuckoo_heap_full', Event.HeapFull],
  ['cuckoo_lock_wait', Event.LockWait],
  ['cuckoo_recovery', Event.Recovery],
  ['cuckoo_split', Event.Split],
]);

const [SECOND, MINUTE, HOUR] = [1000, 60_000, 3_600_000];

/** A total at a time. */
type Reading = [time: number, total: number];

/** The total at `time`, by a straight line between the readings around it. Before the first, it is that one's. */
function totalAt(readings: Reading[], time: number): number {
  const after = readings.findIndex(([when]) => when > time);
  if (after <= 0) return readings.at(after)?.[1] ?? 0;
  const [[t0, v0], [t1, v1]] = readings.slice(after - 1);
  return v0 + ((v1 - v0) * (time - t0)) / (t1 - t0);
}

/** Keeps a reading for each second of the last few, each five seconds of the last minute, and each minute of the hour. */
function thin(readings: Reading[], now: number): Reading[] {
  const spacing = (age: number): number =>
    age < 7 * SECOND ? SECOND : age < MINUTE + 10 * SECOND ? 5 * SECOND : MINUTE;
  return readings.filter(([time], index) => {
    if (readings[index + 1]?.[0] < now - HOUR) return false;
    const step = spacing(now - time);
    return index === 0 || Math.floor(time / step) !== Math.floor(readings[index - 1][0] / step);
  });
}

/** Every counter's past totals. An increment never looks at the time; these readings give the rates. */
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

  begin(name: string, total: number): void {
    this.#history.setIfAbsent(name, [[Date.now(), total]]);
  }

  /** By name: the library's own, and every thread's. */
  totals(): Map<string, number> {
    const scope = this.#scope;
    const totals = [...EVENTS].map(([name, event]): [string, number] => [name, eventTotal(scope.core, event)]);
    for (const { name } of scope.family('coverage')) {
      totals.push([name, new CounterData(scope.objects, ...Scope.naming('coverage', name)).total()]);
    }
    return new Map(totals.sort(([a], [b]) => (a < b ? -1 : 1)));
  }

  #note(name: string, total: number, now: number): Reading[] {
    const readings = (this.#history.get(name) ?? []).filter(([time]) => time <= now);
    const kept = readings.filter(([time], index) => time < now || index === 0);
    const { core } = this.#scope;
    // Without this reading the rates are coarser, and a full heap or a stuck lock is when they are wanted most.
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

/** Counts an event. Each thread adds to a cache line of its own, and the total outlives them all. */
export class Coverage {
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

  /** Adds 1. */
  inc(): void {
    this.#data.add(1);
  }

  /** Adds a whole number, 0 or more. */
  add(amount: number): void {
    if (!Number.isSafeInteger(amount) || amount < 0)
      checkInteger(`${this.#label}: the amount`, amount, 0, Number.MAX_SAFE_INTEGER);
    this.#data.add(amount);
  }

  /** The total of all threads, past and present. */
  read(): number {
    return this.#data.total();
  }

  /** The total and its rates. */
  stats(): CoverageStats {
    return this.#counters.stats(this.name, this.read());
  }
}
