// What the library reports about itself, once a thread uses the diagnostics: a RefMap's references,
// and threads that stall RCU. It also takes the readings for the counters' rates.

import type { Plain } from '../codec/field.js';
import type { ObservedRefMap, Observer } from '../core/core.js';
import { inBackground } from '../core/scheduling/background.js';
import { idleTimeout } from '../core/scheduling/timers.js';
import { show } from '../errors/arguments.js';
import type { SharedAtomic } from '../sync/atomic.js';
import { Counters } from './coverage.js';
import { Logger } from './logger.js';
import { Logging } from './logging.js';
import { Scope } from './scope.js';

const TICK_MS = 1000;

function describe(event: string, map: ObservedRefMap, entry: number, key: Plain): string {
  const count = map.count(entry) - (event === 'unref' ? 1 : 0);
  let description = show(key);
  try {
    description = map.format(entry, key) ?? description;
  } catch {
    description += ' (format threw)';
  }
  return `${map.label}: ${event} ${description}, count ${count}`;
}

export class Watchdog implements Observer {
  readonly #scope: Scope;
  readonly #refMapLog: Logger;
  readonly #rcuLog: Logger;
  /** The second of the last tick, by any thread. */
  readonly #lastTick: SharedAtomic<'f64'>;
  /** The grace period that is being watched: its grace epoch, its start, and the age at which to warn next. */
  readonly #grace: SharedAtomic<'f64'>[];
  #isDescribing = false;

  constructor(scope: Scope) {
    const logging = scope.part(Logging);
    const number = (name: string): SharedAtomic<'f64'> => scope.heap.atomic(Scope.naming('watchman', name)[0], 'f64');
    scope.part(Counters);
    this.#scope = scope;
    this.#refMapLog = new Logger(logging, 'refmap');
    this.#rcuLog = new Logger(logging, 'rcu');
    this.#lastTick = number('tick');
    this.#grace = ['stamp', 'since', 'patience'].map(number);
    scope.core.observer = this;
    startTicking(new WeakRef(this));
  }

  reference(event: string, map: ObservedRefMap, entry: number, key: Plain): void {
    // `format` and a sink may take references too.
    if (this.#isDescribing) return;
    this.#isDescribing = true;
    try {
      this.#refMapLog.dbg(() => describe(event, map, entry, key));
    } finally {
      this.#isDescribing = false;
    }
  }

  /** False once the heap is detached. */
  tick(): boolean {
    const { core } = this.#scope;
    inBackground(core, 'taking the readings of the diagnostics', () => this.#takeReadings());
    return !core.detached;
  }

  /** Of all threads' ticks in one second, one does the work. */
  #takeReadings(): void {
    const { core } = this.#scope;
    const now = Date.now();
    const second = Math.floor(now / TICK_MS);
    if (this.#lastTick.exchange(second) === second) return;
    const [graceEpoch, since, warnAtAge] = this.#grace;
    const age = now - since.load();
    if (core.wasm.rcuHasPassed(graceEpoch.load())) {
      graceEpoch.store(core.wasm.rcuAdvanceEpoch());
      since.store(now);
      warnAtAge.store(TICK_MS);
    } else if (age >= warnAtAge.load()) {
      warnAtAge.store(2 * age);
      this.#rcuLog.warn(
        `thread ${core.wasm.threadBlocker()} has stalled RCU for ${age} ms or more; no memory can be freed`,
      );
    }
    // Readings retire memory, which would pile up behind a stalled reader.
    if (since.load() === now) core.briefly(() => this.#scope.part(Counters).takeReadings());
  }
}

/** The timer keeps neither the process nor an unshared heap alive. */
function startTicking(watchdog: WeakRef<Watchdog>): void {
  // Without timers there is one thread, so nothing stalls; and reading a rate takes a reading.
  idleTimeout(TICK_MS, () => watchdog.deref()?.tick() && startTicking(watchdog));
}
