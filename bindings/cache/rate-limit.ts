// A store for express-rate-limit: a fixed window for each client, which starts with its first request.

import { checkOptions, outOfRange, wrongType } from '../errors/arguments.js';
import type { SharedCache } from './cache.js';
import { checkCache, sectionOf } from './section.js';

const SUBJECT = 'rateLimitStore';

export interface RateLimitStoreOptions {
  /** Limiters with the same cache, prefix and `windowMs` share their counts, in one thread as in several. */
  prefix?: string;
}

/** A client's requests in its current window, and when that ends. */
export interface RateLimitCount {
  totalHits: number;
  resetTime: Date;
}

interface Window {
  section: string;
  options: { ttl: number };
}

/** What `rateLimitStore` returns. express-rate-limit calls its methods. */
export class RateLimitStore {
  /** Other threads see the same counts. */
  readonly localKeys = false;
  /** By this, express-rate-limit tells whether two limiters have counted one request in the same place. */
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

  /** A count is below 0 for a moment when `decrement` loses a race. */
  #signed(count: number): number {
    return this.#isUnsigned ? count | 0 : count;
  }

  /** It does not count as a use of the entry. */
  get(key: string): RateLimitCount | undefined {
    const stored = this.#window.section + key;
    const count = this.#cache.peek(stored);
    const remaining = this.#cache.getRemainingTTL(stored);
    if (count === undefined || remaining <= 0) return undefined;
    return { totalHits: Math.max(0, this.#signed(count)), resetTime: new Date(Date.now() + remaining) };
  }

  increment(key: string): RateLimitCount {
    const { section, options } = this.#window;
    const { value, remainingTTL } = this.#cache.increment(section + key, 1, options);
    return { totalHits: Math.max(1, this.#signed(value)), resetTime: new Date(Date.now() + remainingTTL) };
  }

  /** Takes a request back, unless its window has ended or been reset: that would be credit in the next. */
  decrement(key: string): void {
    const { section, options } = this.#window;
    const stored = section + key;
    if (this.#signed(this.#cache.peek(stored) ?? 0) <= 0) return;
    // The count can still have gone since that look.
    if (this.#signed(this.#cache.increment(stored, -1, options).value) < 0) this.#cache.increment(stored, 1, options);
  }

  resetKey(key: string): void {
    this.#cache.delete(this.#window.section + key);
  }

  /** Forgets this limiter's clients, and leaves the rest of the cache. */
  resetAll(): void {
    this.#cache.deletePrefix(this.#window.section);
  }
}

/** A store for express-rate-limit, in a cache of `'string'` keys and numbers. Make one for each limiter. */
export function rateLimitStore(
  cache: SharedCache<string, number>,
  options: RateLimitStoreOptions = {},
): RateLimitStore {
  return new RateLimitStore(cache, options);
}
