// Loading a key once for all threads. The calls of one thread share a flight. The flights of different
// threads take turns as the `init` of one entry in a RefMap, which always ends by failing, so that nothing
// is left of it. Each looks in the cache when its turn comes, and finds the first one's value there. If
// that one failed or its thread died, it finds nothing, and loads.

import { Kind } from '../../assembly/abi.js';
import { Look, Store } from '../../assembly/cache/abi.js';
import { isolate, type Plain } from '../codec/field.js';
import type { CacheTable } from '../core/cache.js';
import type { Handle, OpenObjects } from '../core/objects.js';
import { show } from '../errors/arguments.js';
import { HeapError } from '../errors/heap-error.js';
import { RefMap } from '../refmap/refmap.js';

const NAME = '\0cache:loads';
/** How often a flight that is waiting for another thread's checks that somebody still wants it. */
const PATIENCE_MS = 200;
const MAX_TIMER_MS = 2 ** 31 - 1;
const TURN_OVER = Symbol();

export type Load = (key: Plain) => unknown;

/** `isCurrent` is false if the key was written or deleted during the load, or if the value was not kept. */
interface Outcome {
  value: Plain | undefined;
  isCurrent: boolean;
}

interface Flight {
  /** `undefined` if it ended without a turn. */
  outcome: Promise<Outcome | undefined>;
  /** The calls that are waiting for it. A refresh in the background has none. */
  callers: number;
}

class Loads {
  readonly flights = new Map<bigint, Flight>();
  readonly turns: RefMap<bigint, number, () => Promise<never>>;
  readonly handle: Handle;

  constructor(objects: OpenObjects) {
    const init = (_: unknown, turn: unknown): unknown => (turn as () => unknown)();
    this.turns = new RefMap(objects, NAME, { key: 'u64', value: 'u32', init, timeout: PATIENCE_MS });
    this.handle = objects.open(NAME, NAME, { kind: Kind.Existing, type: 'refMap<u64, u32>' });
  }
}

const loadsOf = new WeakMap<OpenObjects, Loads>();

export class Loader {
  readonly #objects: OpenObjects;
  readonly #cache: CacheTable;

  constructor(objects: OpenObjects, cache: CacheTable) {
    this.#objects = objects;
    this.#cache = cache;
  }

  #loads(): Loads {
    for (;;) {
      try {
        if (!loadsOf.has(this.#objects)) loadsOf.set(this.#objects, new Loads(this.#objects));
        return loadsOf.get(this.#objects) as Loads;
      } catch (error) {
        if (!this.#cache.makeRoomAfter(error)) throw error;
      }
    }
  }

  /** This thread's flight for the key, and whether this call has begun it. */
  #join(key: Plain, load: Load, ttl: number, callers: number): [Flight, boolean] {
    const loads = this.#loads();
    const [name] = this.#cache.beginLoad(key, loads.handle);
    const joined = loads.flights.get(name);
    if (joined) {
      joined.callers += callers;
      return [joined, false];
    }
    const flight = { callers } as Flight;
    loads.flights.set(name, flight);
    // Not before this returns: `load` may fetch, and must find the flight whole.
    flight.outcome = Promise.resolve()
      .then(() => this.#fly(loads, name, flight, () => this.#turn(loads, key, load, ttl)))
      .finally(() => loads.flights.delete(name));
    return [flight, true];
  }

  async #fly(loads: Loads, name: bigint, flight: Flight, turn: () => Promise<Outcome>): Promise<Outcome | undefined> {
    const isRefresh = flight.callers === 0;
    let outcome: Promise<Outcome> | undefined;
    const takeTurn = async (): Promise<never> => {
      if (isRefresh || flight.callers > 0) outcome = turn();
      await outcome?.catch(() => {});
      throw TURN_OVER;
    };
    for (;;) {
      const error = await loads.turns.refAsync(name, takeTurn).catch((reason) => reason);
      if (error === TURN_OVER) return outcome;
      if (this.#cache.makeRoomAfter(error)) continue;
      if ((error as HeapError).code !== 'ERR_LOCK_TIMEOUT') throw error;
      if (flight.callers === 0) return undefined;
    }
  }

  async #turn(loads: Loads, key: Plain, load: Load, ttl: number): Promise<Outcome> {
    const cache = this.#cache;
    const [, clears] = cache.beginLoad(key, loads.handle);
    const present = cache.read(key, Look.Only);
    if (present !== undefined) return { value: present, isCurrent: true };
    const loaded = await load(isolate(key));
    if (loaded === undefined) return { value: undefined, isCurrent: true };
    const value = isolate(cache.table.value.prepare(loaded));
    return { value, isCurrent: cache.store(Store.Loaded, key, value, ttl, clears) };
  }

  /** Starts a load that nobody waits for. If it fails, the next `fetch` starts another. */
  refresh(key: Plain, load: Load, ttl: number): void {
    this.#join(key, load, ttl, 0)[0].outcome.catch(() => {});
  }

  async fetch(key: Plain, load: Load, ttl: number, signal?: AbortSignal, timeout?: number): Promise<Plain | undefined> {
    let timer: ReturnType<typeof setTimeout> | undefined;
    let abort = (): void => {};
    const impatience = new Promise<never>((_, reject) => {
      abort = () => reject(signal?.reason);
      signal?.addEventListener('abort', abort);
      if (timeout === undefined || timeout > MAX_TIMER_MS) return;
      const message = `${this.#cache.handle.label}: the key ${show(key)} was not loaded within ${timeout} ms.`;
      timer = setTimeout(() => reject(new HeapError('ERR_LOCK_TIMEOUT', message)), timeout);
    });
    try {
      // A call that came after a write or a delete must not get what was loaded before it; a second flight began after the call.
      for (let isLater = false; ; isLater = true) {
        const [flight, isOwn] = this.#join(key, load, ttl, 1);
        const outcome = await Promise.race([flight.outcome, impatience]).finally(() => flight.callers--);
        if (outcome && (outcome.isCurrent || isOwn || isLater)) return outcome.value;
      }
    } finally {
      clearTimeout(timer);
      signal?.removeEventListener('abort', abort);
    }
  }
}
