// What the library logs about itself, once a thread uses the diagnostics: each reference to a RefMap's entry, and
// threads that stall RCU. The same timer takes the readings for the counters' rates.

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
    // The user's `format` may throw anything, and logging must not fail the call that is being logged.
    description += ' (format threw)';
  }
  return `${map.label}: ${event} ${description}, count ${count}`;
}

export class Watchdog implements Observer {
  readonly #scope: Scope;
  readonly #refMapLog: Logger;
  readonly #rcuLog: Logger;
  /** The second, since 1970, in which any thread last ticked. */
  readonly #lastTick: SharedAtomic<'f64'>;
  /**
   * The RCU grace period that is being timed: its epoch, its start, and the age in milliseconds of its next warning.
   */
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
    // These strings, like 'watchman', are parts of object names in the heap, on which all threads must agree.
    this.#grace = ['stamp', 'since', 'patience'].map(number);
    scope.core.observer = this;
    startTicking(new WeakRef(this));
  }

  reference(event: string, map: ObservedRefMap, entry: number, key: Plain): void {
    // The user's `format` or sink may take references itself, and logging those would recurse.
    if (this.#isDescribing) return;
    this.#isDescribing = true;
    try {
      this.#refMapLog.dbg(() => describe(event, map, entry, key));
    } finally {
      this.#isDescribing = false;
    }
  }

  /** Does one second's work. Returns false once this thread has detached, which stops the timer. */
  tick(): boolean {
    const { core } = this.#scope;
    inBackground(core, 'taking the readings of the diagnostics', () => this.#takeReadings());
    return !core.detached;
  }

  /** Every thread that uses the diagnostics ticks, but only the first in each second does the work. */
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
    // Take readings only if the last grace period has ended. Storing them retires memory, which would pile up behind a
    // stalled reader.
    if (since.load() === now) core.briefly(() => this.#scope.part(Counters).takeReadings());
  }
}

/** Ticks once a second. The timer keeps neither the process nor an otherwise unused heap alive. */
function startTicking(watchdog: WeakRef<Watchdog>): void {
  // A runtime without timers never ticks, which does no harm. It has one thread, so nothing stalls RCU, and asking for
  // a rate takes a reading too.
  idleTimeout(TICK_MS, () => watchdog.deref()?.tick() && startTicking(watchdog));
}
