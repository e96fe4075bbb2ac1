// One call of a user's `load`, under a claim, and what is done in the cache with its outcome.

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

/** `isCurrent` is false if the load was overtaken. */
export type LoadResult =
  | { kind: 'loaded'; isCurrent: boolean; value: Plain | undefined; notKept?: { error: unknown } }
  | { kind: 'failed'; isCurrent: boolean; error: unknown }
  /** It has failed after its signal was aborted, and presumably for that reason. */
  | { kind: 'aborted'; isCurrent: false };

const isClosed = (error: unknown): boolean => error instanceof HeapError && error.code === 'ERR_CLOSED';

export class Load {
  readonly #claims: KeyClaims;
  readonly #claim: Claim;
  readonly #spec: LoadSpec;
  readonly #onSignalTaken: () => void;
  /** Made only for a `load` that asks for its signal. */
  #controller: AbortController | undefined;
  #isAborted = false;
  #hasReturned = false;

  constructor(claims: KeyClaims, claim: Claim, spec: LoadSpec, onSignalTaken: () => void) {
    this.#claims = claims;
    this.#claim = claim;
    this.#spec = spec;
    this.#onSignalTaken = onSignalTaken;
  }

  /** Whether the claim still holds. It takes no lock. */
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

  /** Neither member costs anything unless it is read. */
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

  /** Never rejects. Call `release` afterwards. */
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
      // Only the package's own codecs take locks, and a user's must not run with a lock timeout that it has not chosen.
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

  /** The source has answered, so what the cache has is out of date, even if the answer is not kept. Returns `isCurrent`. */
  async #dropOldValue(): Promise<boolean> {
    const { cache, key } = this.#claims;
    try {
      return (
        (await withoutBlocking(cache, () => cache.delete(key, Removal.EndOfLoad, this.#claim.identity))) !==
        Status.Mismatch
      );
    } catch (error) {
      if (!cache.isPassing(error)) throw error;
      return this.isCurrent;
    }
  }

  /** Lets the next load of the key begin. If a lock is in the way, a timer goes on trying. */
  release(): void {
    const { core, handle } = this.#claims.cache;
    const isReleased = inBackground(handle, `${handle.label}: ending a load`, () => {
      core.briefly(() => this.#claims.release(this.#claim));
      return true;
    });
    if (!isReleased && !core.detached) idleTimeout(RELEASE_RETRY_MS, () => this.release());
  }
}
