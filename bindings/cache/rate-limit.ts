// A store for express-rate-limit: a fixed window for each client, which starts with its first request.

import { checkOptions, outOfRange, wrongType } from '../errors/arguments.js';
import type { SharedCache } from './cache.js';
import { checkCache, sectionOf } from './section.js';

const SUBJECT = 'rateLimitStore';

/** The options of `rateLimitStore`. */
export interface RateLimitStoreOptions {
  /**
   * Keeps this limiter's counts apart from others. Limiters with the same cache, prefix and `windowMs` share their
   * counts, whether they are in one thread or in several. By default the empty string.
   */
  prefix?: string;
}

/** A client's count in its current window. */
export interface RateLimitCount {
  /** The number of requests that the client has made in the window. */
  totalHits: number;
  /** When the window ends. */
  resetTime: Date;
}

interface Window {
  section: string;
  options: { ttl: number };
}

/**
 * The store that `rateLimitStore` returns. express-rate-limit calls its methods. All but `init` throw a `TypeError`
 * until `init` has been called. Those that write can block and throw as the cache's own writes do.
 */
export class RateLimitStore {
  /** Tells express-rate-limit that other threads see the same counts. */
  readonly localKeys = false;
  /**
   * Names the place of this store's counts. express-rate-limit compares prefixes to detect that a request has been
   * counted twice in one place. `init` sets it.
   */
  prefix = '';
  readonly #cache: SharedCache<string, number>;
  readonly #name: string;
  readonly #isUnsigned: boolean;
  #initialized: Window | undefined;

  /** @internal */
  constructor(cache: SharedCache<string, number>, options: RateLimitStoreOptions) {
    this.#isUnsigned = checkCache(SUBJECT, cache, ['u32', 'i32', 'f64']) === 'u32';
    checkOptions(SUBJECT, options, ['prefix']);
    const { prefix = '' } = options;
    if (typeof prefix !== 'string') throw wrongType(`${SUBJECT}: the prefix`, 'a string', prefix);
    this.#cache = cache;
    this.#name = prefix;
  }

  /** Sets the window's length in milliseconds. Throws a `RangeError` or `TypeError` unless it is finite and above 0. */
  init({ windowMs }: { windowMs: number }): void {
    if (!(Number.isFinite(windowMs) && windowMs > 0)) {
      const refusal = typeof windowMs === 'number' ? outOfRange : wrongType;
      throw refusal(`${SUBJECT}: windowMs`, 'a finite number of milliseconds above 0', windowMs);
    }
    this.#initialized = { section: sectionOf(`${this.#name}/${windowMs}`), options: { ttl: windowMs } };
    this.prefix = sectionOf(this.#cache.name) + this.#initialized.section;
  }

  get #window(): Window {
    if (this.#initialized) return this.#initialized;
    throw new TypeError(`${SUBJECT}: the store has no window yet. Pass it to rateLimit, with a windowMs above 0.`);
  }

  /** Reads a `u32` count as signed, because a count is below 0 for a moment when `decrement` loses a race. */
  #signed(count: number): number {
    return this.#isUnsigned ? count | 0 : count;
  }

  /** Returns the client's count, or `undefined` if it has no window. It does not count as a use of the entry. */
  get(key: string): RateLimitCount | undefined {
    const stored = this.#window.section + key;
    const count = this.#cache.peek(stored);
    const remaining = this.#cache.getRemainingTTL(stored);
    if (count === undefined || remaining <= 0) return undefined;
    return { totalHits: Math.max(0, this.#signed(count)), resetTime: new Date(Date.now() + remaining) };
  }

  /** Atomically counts one request, and returns the new count. A client's first request starts its window. */
  increment(key: string): RateLimitCount {
    const { section, options } = this.#window;
    const { value, remainingTTL } = this.#cache.increment(section + key, 1, options);
    return { totalHits: Math.max(1, this.#signed(value)), resetTime: new Date(Date.now() + remainingTTL) };
  }

  /**
   * Takes one request off the client's count, but not below 0. It does nothing if the window has ended or been reset,
   * since that would give the client an extra request in the next window.
   */
  decrement(key: string): void {
    const { section, options } = this.#window;
    const stored = section + key;
    if (this.#signed(this.#cache.peek(stored) ?? 0) <= 0) return;
    // The entry may have expired or been reset since the `peek`. Then the count goes below 0, so undo the decrement.
    if (this.#signed(this.#cache.increment(stored, -1, options).value) < 0) this.#cache.increment(stored, 1, options);
  }

  /** Forgets the client's count, so that its next request starts a new window. */
  resetKey(key: string): void {
    this.#cache.delete(this.#window.section + key);
  }

  /** Forgets the counts of all this limiter's clients, in a pass over the whole cache. Other entries stay. */
  resetAll(): void {
    this.#cache.deletePrefix(this.#window.section);
  }
}

/**
 * Returns a store for express-rate-limit that keeps its counts in `cache`, so that all threads enforce one limit. Each
 * client has a fixed window, which starts with its first request. Make one store for each limiter. Throws a `TypeError`
 * unless the cache has `'string'` keys and `'u32'`, `'i32'` or `'f64'` values.
 */
export function rateLimitStore(
  cache: SharedCache<string, number>,
  options: RateLimitStoreOptions = {},
): RateLimitStore {
  return new RateLimitStore(cache, options);
}
