// One call of a user's `load` function, made under a claim on the key, and the storing of its result in the cache.
// load-group.ts decides when a load runs and who gets its result.

import { Status } from '../../assembly/abi.js';
import { CacheCounter, LookupFlag, Removal, Store } from '../../assembly/cache/abi.js';
import { isolate, type Plain } from '../codec/field.js';
import type { Claim, KeyClaims } from '../core/cache/claims.js';
import { inBackground } from '../core/scheduling/background.js';
import { idleTimeout } from '../core/scheduling/timers.js';
import { HeapError } from '../errors/heap-error.js';
import type { LoadContext } from './options.js';
import type { LoadSpec } from './request.js';
import { withoutBlocking } from './retry.js';

const RELEASE_RETRY_MS = 50;

/**
 * How a load ended. `isCurrent` is false if the load was overtaken. `notKept` holds the error that kept a loaded value
 * out of the cache.
 */
export type LoadResult =
  | { kind: 'loaded'; isCurrent: boolean; value: Plain | undefined; notKept?: { error: unknown } }
  | { kind: 'failed'; isCurrent: boolean; error: unknown }
  /** The load failed after its signal was aborted, and presumably for that reason. */
  | { kind: 'aborted'; isCurrent: false };

const isClosed = (error: unknown): boolean => error instanceof HeapError && error.code === 'ERR_CLOSED';

/**
 * A load goes through these steps, in order:
 *
 * - `run` calls the user's `load`. Until that returns, `abort` aborts its signal.
 * - The user's `load` has returned, and `abort` does nothing. `run` stores the value, deletes the old value if the new
 *   one is not to be kept, or after a failure puts off the next refresh. Each needs the claim to hold still.
 * - `release` gives up the claim.
 *
 * The load can be overtaken at any step. `isCurrent` reads that from the heap.
 */
export class Load {
  readonly #claims: KeyClaims;
  readonly #claim: Claim;
  readonly #spec: LoadSpec;
  readonly #onSignalTaken: () => void;
  /** Made only when the user's `load` reads its `signal`. */
  #controller: AbortController | undefined;
  #isAborted = false;
  #hasReturned = false;

  constructor(claims: KeyClaims, claim: Claim, spec: LoadSpec, onSignalTaken: () => void) {
    this.#claims = claims;
    this.#claim = claim;
    this.#spec = spec;
    this.#onSignalTaken = onSignalTaken;
  }

  /** Whether this load's claim still holds. Reading it takes no lock. */
  get isCurrent(): boolean {
    return !this.#claims.cache.core.detached && this.#claims.current() === this.#claim.identity;
  }

  /** Aborts the signal, unless `load` has already returned. */
  abort(): void {
    if (this.#hasReturned) return;
    this.#isAborted = true;
    const message = `${this.#claims.cache.handle.label}: the load was overtaken by a write, and will not be stored.`;
    this.#controller?.abort(Object.assign(new Error(message), { name: 'AbortError' }));
  }

  #signal(): AbortSignal {
    if (!this.#controller) {
      this.#controller = new AbortController();
      if (this.#isAborted) this.abort();
      else this.#onSignalTaken();
    }
    return this.#controller.signal;
  }

  /**
   * The second argument of the user's `load`. The signal is made, and the stale value decoded, only if they are read.
   */
  #context(): LoadContext<unknown> {
    const { cache, key } = this.#claims;
    const plain = cache.read(key, LookupFlag.Stale);
    const signal = (): AbortSignal => this.#signal();
    let stale: unknown;
    return {
      get signal() {
        return signal();
      },
      get stale() {
        stale ??= plain === undefined ? undefined : cache.table.value.revive(isolate(plain));
        return stale;
      },
    };
  }

  /** Calls the user's `load` and stores its value. It never rejects. Call `release` afterwards. */
  async run(): Promise<LoadResult> {
    try {
      return await this.#run();
    } catch (error) {
      // The cache has been destroyed, or the thread has detached.
      return { kind: 'failed', isCurrent: false, error };
    }
  }

  async #run(): Promise<LoadResult> {
    const { cache, key } = this.#claims;
    const { load } = this.#spec;
    const context = this.#context();
    let loaded: unknown;
    cache.count(CacheCounter.Loads);
    try {
      loaded = await load(isolate(key), context);
    } catch (error) {
      if (this.#controller?.signal.aborted) return { kind: 'aborted', isCurrent: false };
      return this.#failure(error);
    } finally {
      this.#hasReturned = true;
    }
    if (loaded === undefined) return { kind: 'loaded', isCurrent: await this.#dropOldValue(), value: undefined };

    let [value, ttl]: [Plain, number] = [0, 0];
    try {
      ttl = this.#spec.ttlOf(loaded);
      // The package's own codecs take locks, so they run under `withoutBlocking`. A user's codec must not, since it
      // would run with a lock timeout that the user has not chosen.
      const prepare = (): Plain => isolate(cache.prepare(loaded));
      value = cache.table.value.bound ? await withoutBlocking(cache, prepare) : prepare();
    } catch (error) {
      return this.#failure(error);
    }
    return ttl > 0 ? this.#keep(value, ttl) : { kind: 'loaded', isCurrent: await this.#dropOldValue(), value };
  }

  #failure(error: unknown): LoadResult {
    this.#claims.cache.count(CacheCounter.LoadFailures);
    return { kind: 'failed', isCurrent: this.isCurrent && this.#claims.backOff(this.#claim), error };
  }

  async #keep(value: Plain, ttl: number): Promise<LoadResult> {
    const { cache, key } = this.#claims;
    try {
      const isCurrent = await withoutBlocking(cache, () =>
        cache.store(Store.Loaded, key, value, ttl, this.#claim.identity),
      );
      return { kind: 'loaded', isCurrent, value };
    } catch (error) {
      if (isClosed(error)) throw error;
      const isStuck = error instanceof HeapError && error.code === 'ERR_LOCK_TIMEOUT';
      return {
        kind: 'loaded',
        isCurrent: isStuck ? this.isCurrent : await this.#dropOldValue(),
        value,
        notKept: { error },
      };
    }
  }

  /**
   * Deletes the key's old value when the loaded one is not kept: the source has answered, so the old value is known to
   * be out of date. Returns whether the claim still held.
   */
  async #dropOldValue(): Promise<boolean> {
    const { cache, key } = this.#claims;
    try {
      return (
        (await withoutBlocking(cache, () => cache.delete(key, Removal.EndOfLoad, this.#claim.identity))) !==
        Status.Mismatch
      );
    } catch (error) {
      if (!cache.isTransient(error)) throw error;
      return this.isCurrent;
    }
  }

  /** Gives up the claim, so that the next load of the key can begin. If a lock is busy, a timer tries again. */
  release(): void {
    const { core, handle } = this.#claims.cache;
    const isReleased = inBackground(handle, `${handle.label}: ending a load`, () => {
      core.briefly(() => this.#claims.release(this.#claim));
      return true;
    });
    if (!isReleased && !core.detached) idleTimeout(RELEASE_RETRY_MS, () => this.release());
  }
}
