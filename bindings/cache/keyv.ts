// A store for Keyv 5 and 6. Keyv 5 puts its namespace before each key unless told not to, and Keyv 6 leaves
// that to a store that has all of these methods, so the store always does it.

import type { SharedCache } from './cache.js';
import { checkCache, sectionOf } from './section.js';

/** What `keyvStore` returns. Keyv calls its methods. */
export class KeyvStore {
  /** Keyv sets this. */
  namespace: string | undefined = undefined;
  /** Keyv 5 offers `iterator` only if the store names one of a fixed list of dialects, and makes no other use of it. */
  readonly opts = { dialect: 'redis' };
  readonly #cache: SharedCache<string, string>;

  /** @internal */
  constructor(cache: SharedCache<string, string>) {
    checkCache('keyvStore', cache, ['string']);
    this.#cache = cache;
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

  /** To Keyv, a `ttl` of 0 is the same as none, so the cache's own applies. A negative one has already run out. */
  async set(key: string, value: string, ttl?: number): Promise<boolean> {
    if (ttl !== undefined && ttl < 0) this.#cache.delete(this.#section + key);
    else this.#cache.set(this.#section + key, value, ttl ? { ttl } : undefined);
    return true;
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

  async setMany(entries: { key: string; value: string; ttl?: number }[]): Promise<boolean[]> {
    return Promise.all(entries.map(({ key, value, ttl }) => this.set(key, value, ttl)));
  }

  /** True if all were present. */
  async deleteMany(keys: string[]): Promise<boolean> {
    return (await Promise.all(keys.map((key) => this.delete(key)))).every(Boolean);
  }

  /** Removes this namespace's entries. */
  async clear(): Promise<void> {
    this.#cache.deletePrefix(this.#section);
  }

  /** This namespace's entries. */
  async *iterator(): AsyncGenerator<[key: string, value: string], void> {
    const section = this.#section;
    for (const [key, value] of this.#cache) if (key.startsWith(section)) yield [key.slice(section.length), value];
  }
}

/** A store for Keyv, and so for cache-manager, in a cache of `'string'` keys and values. Make one for each Keyv. */
export function keyvStore(cache: SharedCache<string, string>): KeyvStore {
  return new KeyvStore(cache);
}
