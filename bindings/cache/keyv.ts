// A store for Keyv 5 and 6. The store always puts the namespace before each key itself, because Keyv 5 can be told not
// to, and Keyv 6 leaves the job to any store that has all of these methods.

import { Pacer } from '../core/scheduling/pacer.js';
import { HeapError } from '../errors/heap-error.js';
import type { SharedCache } from './cache.js';
import { checkCache, sectionOf } from './section.js';

/**
 * The store that `keyvStore` returns. Keyv calls its methods. They are asynchronous in form only: a write can block the
 * thread as the cache's `set` does, and a method rejects with whatever the cache throws.
 */
export class KeyvStore {
  /** The namespace that all methods keep to. Keyv sets it. */
  namespace: string | undefined = undefined;
  /** Keyv 5 offers `iterator` only if the store names one of a fixed list of dialects, and makes no other use of it. */
  readonly opts = { dialect: 'redis' };
  readonly #cache: SharedCache<string, string>;
  #onError: ((error: unknown) => void) | undefined;
  #servesKeyv6 = false;

  /** @internal */
  constructor(cache: SharedCache<string, string>) {
    checkCache('keyvStore', cache, ['string']);
    this.#cache = cache;
  }

  /**
   * Keyv 6 reads this property when it is given the store, and Keyv 5 never does. The two versions expect different
   * results from `deleteMany`, and this read is the only way to tell them apart.
   * @internal
   */
  get capabilities(): undefined {
    this.#servesKeyv6 = true;
    return undefined;
  }

  /**
   * Sets the listener for `error`, which reports the failure of one key in `setMany` or `deleteMany`. Other events are
   * ignored. A store keeps only one listener, which is its Keyv's. Returns the store.
   */
  on(event: string, listener: (error: unknown) => void): this {
    if (event === 'error') this.#onError = listener;
    return this;
  }

  get #section(): string {
    return sectionOf(this.namespace ?? '');
  }

  /** Resolves to the key's value, or `undefined` if it has no live entry. It counts as a use of the entry. */
  async get(key: string): Promise<string | undefined> {
    return this.#cache.get(this.#section + key);
  }

  /** Resolves to whether the key has a live entry. */
  async has(key: string): Promise<boolean> {
    return this.#cache.has(this.#section + key);
  }

  /**
   * Stores the value for `ttl` milliseconds, and resolves to true. With no `ttl`, or 0, which means the same to Keyv,
   * the cache's own `ttl` applies. A negative `ttl` has already run out, and deletes the key.
   *
   * If the value cannot be stored, the call rejects and deletes the key's old value, because Keyv turns the error into
   * an event that callers seldom listen for. After `ERR_LOCK_TIMEOUT` the old value stays.
   */
  async set(key: string, value: string, ttl?: number): Promise<boolean> {
    const stored = this.#section + key;
    try {
      if (ttl !== undefined && ttl < 0) this.#cache.delete(stored);
      else this.#cache.set(stored, value, ttl ? { ttl } : undefined);
      return true;
    } catch (error) {
      // After any other `HeapError`, a delete would wait for the same lock, or find the same closed cache.
      if (!(error instanceof HeapError) || error.code === 'ERR_HEAP_FULL') this.#cache.delete(stored);
      throw error;
    }
  }

  /** Removes the key, and resolves to whether it had a live entry. */
  async delete(key: string): Promise<boolean> {
    return this.#cache.delete(this.#section + key);
  }

  /** Resolves to each key's value or `undefined`, in the order of `keys`. */
  async getMany(keys: string[]): Promise<(string | undefined)[]> {
    return Promise.all(keys.map((key) => this.get(key)));
  }

  /** Resolves to whether each key has a live entry, in the order of `keys`. */
  async hasMany(keys: string[]): Promise<boolean[]> {
    return Promise.all(keys.map((key) => this.has(key)));
  }

  /**
   * Returns each call's result, or false for a call that has failed. Failures are reported once all calls have ended.
   */
  async #results(calls: Promise<boolean>[]): Promise<boolean[]> {
    const outcomes = await Promise.allSettled(calls);
    for (const outcome of outcomes) {
      if (outcome.status === 'fulfilled') continue;
      if (!this.#onError) throw outcome.reason;
      this.#onError(outcome.reason);
    }
    return outcomes.map((outcome) => outcome.status === 'fulfilled' && outcome.value);
  }

  /**
   * Stores each entry as `set` does, and resolves to whether each was stored. A failure goes to the `error` listener
   * and does not stop the other entries. With no listener, the call rejects with the first failure.
   */
  async setMany(entries: { key: string; value: string; ttl?: number }[]): Promise<boolean[]> {
    return this.#results(entries.map(({ key, value, ttl }) => this.set(key, value, ttl)));
  }

  /**
   * Removes the keys. For Keyv 5 it resolves to whether all had live entries, and for Keyv 6 to an array that says so
   * for each key. Failures are reported as for `setMany`.
   */
  async deleteMany(keys: string[]): Promise<boolean> {
    const results = await this.#results(keys.map((key) => this.delete(key)));
    return this.#servesKeyv6 ? (results as never) : results.every(Boolean);
  }

  /** Removes this namespace's entries, in a pass over the whole cache. */
  async clear(): Promise<void> {
    this.#cache.deletePrefix(this.#section);
  }

  /** Yields this namespace's live entries, in a pass over the whole cache that lets the event loop run. */
  async *iterator(): AsyncGenerator<[key: string, value: string], void> {
    const section = this.#section;
    const pacer = new Pacer();
    for (const [key, value] of this.#cache) {
      if (key.startsWith(section)) yield [key.slice(section.length), value];
      if (pacer.isDue) await pacer.yieldIfDue();
    }
  }
}

/**
 * Returns a store for Keyv 5 or 6, and so for cache-manager, that keeps its entries in `cache`. Make one store for each
 * Keyv, because Keyv writes its namespace into the store. Throws a `TypeError` unless the cache has `'string'` keys and
 * `'string'` values.
 */
export function keyvStore(cache: SharedCache<string, string>): KeyvStore {
  return new KeyvStore(cache);
}
