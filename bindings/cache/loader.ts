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

/** `isCurrent` is false if the key was written or deleted during the load. */
interface Outcome {
  value: Plain | undefined;
  isCurrent: boolean;
}

/** `undefined` if the flight ended without a turn. */
type Landing = Promise<Outcome | undefined>;

interface Flight {
  /** The calls that are waiting. One that gives up leaves, and so is not kept by a load that never ends. */
  readonly callers: Set<(landing: Landing) => void>;
  /** Once it has its outcome, a write can no longer put that out of date. */
  isOver: boolean;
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
  #join(key: Plain, load: Load, ttl: number, isRefresh: boolean): [Flight, boolean] {
    const loads = this.#loads();
    const [name] = this.#cache.beginLoad(key, loads.handle);
    const joined = loads.flights.get(name);
    if (joined) return [joined, false];
    const flight: Flight = { callers: new Set(), isOver: false };
    loads.flights.set(name, flight);
    const turn = (): Promise<Outcome> | undefined =>
      isRefresh || flight.callers.size > 0 ? this.#turn(loads, flight, key, load, ttl) : undefined;
    // Not before this returns: `load` may fetch, and must find the flight whole.
    const landing = Promise.resolve().then(() => this.#fly(loads, name, flight, turn));
    const land = (): void => {
      loads.flights.delete(name);
      for (const caller of flight.callers) caller(landing);
    };
    landing.then(land, land);
    return [flight, true];
  }

  async #fly(loads: Loads, name: bigint, flight: Flight, turn: () => Promise<Outcome> | undefined): Landing {
    let outcome: Promise<Outcome> | undefined;
    const takeTurn = async (): Promise<never> => {
      outcome = turn();
      await outcome?.catch(() => {});
      throw TURN_OVER;
    };
    for (;;) {
      const error = await loads.turns.refAsync(name, takeTurn).catch((reason) => reason);
      if (error === TURN_OVER) return outcome;
      if (this.#cache.makeRoomAfter(error)) continue;
      if ((error as HeapError).code !== 'ERR_LOCK_TIMEOUT') throw error;
      if (flight.callers.size === 0) return undefined;
    }
  }

  async #turn(loads: Loads, flight: Flight, key: Plain, load: Load, ttl: number): Promise<Outcome> {
    const cache = this.#cache;
    try {
      const [, clears] = cache.beginLoad(key, loads.handle);
      const present = cache.read(key, Look.Only);
      if (present !== undefined) return { value: present, isCurrent: true };
      const loaded = await load(isolate(key));
      if (loaded === undefined) return { value: undefined, isCurrent: cache.endEmptyLoad(key, clears) };
      const value = isolate(cache.prepare(loaded));
      return { value, isCurrent: cache.store(Store.Loaded, key, value, ttl, clears) };
    } finally {
      flight.isOver = true;
    }
  }

  /** Starts a load that nobody waits for. If it fails, the next `fetch` starts another. */
  refresh(key: Plain, load: Load, ttl: number): void {
    this.#join(key, load, ttl, true);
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
        const [{ callers, isOver }, isOwn] = this.#join(key, load, ttl, false);
        let caller = (_: Landing): void => {};
        const landing: Landing = new Promise((resolve) => {
          caller = resolve;
        });
        callers.add(caller);
        const outcome = await Promise.race([landing, impatience]).finally(() => callers.delete(caller));
        if (outcome && (isOwn || isLater || (outcome.isCurrent && !isOver))) return outcome.value;
      }
    } finally {
      clearTimeout(timer);
      signal?.removeEventListener('abort', abort);
    }
  }
}
