// A store for Keyv 5 and 6. Keyv 5 puts its namespace before each key unless told not to, and Keyv 6 leaves
// that to a store that has all of these methods, so the store always does it.

import { Pacer } from '../core/scheduling/pacer.js';
import { HeapError } from '../errors/heap-error.js';
import type { SharedCache } from './cache.js';
import { checkCache, sectionOf } from './section.js';

/** What `keyvStore` returns. Keyv calls its methods. */
export class KeyvStore {
  /** Keyv sets this. */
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
   * Keyv 6 reads this when it is given the store, and Keyv 5 never does. They expect different results of
   * `deleteMany`, and nothing else that they do tells them apart.
   * @internal
   */
  get capabilities(): undefined {
    this.#servesKeyv6 = true;
    return undefined;
  }

  /** Keyv listens here for `error`: the failure of one key in a batch. A store has one listener, its Keyv. */
  on(event: string, listener: (error: unknown) => void): this {
    if (event === 'error') this.#onError = listener;
    return this;
  }

  get #section(): string {
    return sectionOf(this.namespace ?? '');
  }

  async get(key: string): Promise<string | undefined> {
    return this.#cache.get(this.#section + key);
  }

  async has(key: string): Promise<boolean> {
    return this.#cache.has(this.#section + key);
  }

  /**
   * To Keyv, a `ttl` of 0 is the same as none, so the cache's own applies. A negative one has already run out. If the
   * value cannot be stored, the key's old one goes: Keyv turns the error into an event, which callers seldom hear.
   */
  async set(key: string, value: string, ttl?: number): Promise<boolean> {
    const stored = this.#section + key;
    try {
      if (ttl !== undefined && ttl < 0) this.#cache.delete(stored);
      else this.#cache.set(stored, value, ttl ? { ttl } : undefined);
      return true;
    } catch (error) {
      // A delete would wait for the same lock, or find the same closed cache.
      if (!(error instanceof HeapError) || error.code === 'ERR_HEAP_FULL') this.#cache.delete(stored);
      throw error;
    }
  }

  async delete(key: string): Promise<boolean> {
    return this.#cache.delete(this.#section + key);
  }

  async getMany(keys: string[]): Promise<(string | undefined)[]> {
    return Promise.all(keys.map((key) => this.get(key)));
  }

  async hasMany(keys: string[]): Promise<boolean[]> {
    return Promise.all(keys.map((key) => this.has(key)));
  }

  /** Each call's result, or false for one that has failed. The failures are reported once all calls have ended. */
  async #results(calls: Promise<boolean>[]): Promise<boolean[]> {
    const outcomes = await Promise.allSettled(calls);
    for (const outcome of outcomes) {
      if (outcome.status === 'fulfilled') continue;
      if (!this.#onError) throw outcome.reason;
      this.#onError(outcome.reason);
    }
    return outcomes.map((outcome) => outcome.status === 'fulfilled' && outcome.value);
  }

  /** Whether each entry was stored. */
  async setMany(entries: { key: string; value: string; ttl?: number }[]): Promise<boolean[]> {
    return this.#results(entries.map(({ key, value, ttl }) => this.set(key, value, ttl)));
  }

  /** True if all were present. Keyv 6 gets what it expects instead: whether each was. */
  async deleteMany(keys: string[]): Promise<boolean> {
    const results = await this.#results(keys.map((key) => this.delete(key)));
    return this.#servesKeyv6 ? (results as never) : results.every(Boolean);
  }

  /** Removes this namespace's entries. */
  async clear(): Promise<void> {
    this.#cache.deletePrefix(this.#section);
  }

  /** This namespace's entries. */
  async *iterator(): AsyncGenerator<[key: string, value: string], void> {
    const section = this.#section;
    const pacer = new Pacer();
    for (const [key, value] of this.#cache) {
      if (key.startsWith(section)) yield [key.slice(section.length), value];
      if (pacer.isDue) await pacer.yieldIfDue();
    }
  }
}

/** A store for Keyv, and so for cache-manager, in a cache of `'string'` keys and values. Make one for each Keyv. */
export function keyvStore(cache: SharedCache<string, string>): KeyvStore {
  return new KeyvStore(cache);
}
