// The options of a cache and of its methods, and the checks of those options.

import type { FrozenOption, TypeOf } from '../codec/types.js';
import type { Limits } from '../core/cache/cache.js';
import {
  checkFunction,
  checkInteger,
  checkMilliseconds,
  checkOptions,
  checkSignal,
  outOfRange,
  wrongType,
} from '../errors/arguments.js';
import { HeapError } from '../errors/heap-error.js';

/**
 * A cache's types and limits. The limits are `max`, `maxBytes`, `ttl` and `staleTtl`. A thread that opens an existing
 * cache may leave them out, and different ones are `ERR_TYPE_MISMATCH`.
 */
export interface CacheOptions<KT, VT, K = TypeOf<KT>> extends FrozenOption {
  /** The type of the keys, as for a map. Every thread must pass the same type. */
  key: KT;
  /** The type of the values, or a codec, as for a map. Every thread must pass the same type. */
  value: VT;
  /** The greatest number of entries to keep. By default there is no limit, but a new cache needs this or `maxBytes`. */
  max?: number;
  /**
   * The greatest number of bytes of keys, values and bookkeeping to keep. By default there is no limit, but a new cache
   * needs this or `max`.
   */
  maxBytes?: number;
  /** Milliseconds for which an entry lives, unless its write says otherwise. Must be above 0. By default for ever. */
  ttl?: number;
  /**
   * Milliseconds after expiry for which `fetch` still answers with the old value, while one thread refreshes it. To
   * other reads such an entry is absent. By default 0.
   */
  staleTtl?: number;
  /**
   * Whole milliseconds for which `get` and `fetch` may reuse a reading of the clock, which makes a hit faster. They may
   * then return an entry that expired that long ago. By default 0, which is exact. The option applies only to the
   * object that this call of `cache` returns.
   *
   * A reading is dropped by a timer, or after 100 uses. A thread that computes or blocks runs no timer, so its next
   * hits can be late by as long as it was busy. Every other method reads the clock each time.
   */
  ttlResolution?: number;
  /**
   * Called when the background refresh of a stale entry fails, or its value cannot be kept. No caller of `fetch` sees
   * such an error. It is called only for refreshes begun by the object that this call of `cache` returns. If it throws,
   * a warning is printed.
   */
  onRefreshError?(error: unknown, key: K): void;
}

/** The options of a cache's `set`, `setIfAbsent`, `touch` and `increment`. */
export interface SetOptions {
  /**
   * Milliseconds for which the entry lives: above 0, or `Infinity`. By default the cache's `ttl`, or for `touch` the
   * `ttl` that the entry was last given.
   */
  ttl?: number;
}

/** The second argument of the `load` function that is passed to `fetch`. */
export interface LoadContext<V> {
  /**
   * Aborts when a write, a delete or a `forceRefresh` overtakes the load, whose value will then not be stored. If the
   * load fails after the abort, its `fetch` starts again rather than reject. Once a `fetch` has been overtaken twice,
   * its load is no longer aborted.
   */
  readonly signal: AbortSignal;
  /**
   * A copy of the value that the load is to replace: a stale value, or with `forceRefresh` a live one. It is
   * `undefined` if the key has neither.
   */
  readonly stale: V | undefined;
}

/** The options of a cache's `fetch`. To give a function as the `ttl`, name the value's type as `V`. */
export interface FetchOptions<V = never> {
  /**
   * Milliseconds for which the loaded value lives, or a function that computes them from that value. By default, and if
   * the function returns `undefined`, the cache's `ttl` applies. A number must be above 0. If the function returns 0 or
   * less, the value is returned but not kept.
   */
  ttl?: number | ([V] extends [never] ? never : (value: V) => number | undefined);
  /**
   * Loads even if there is a live entry. A load that is already under way is overtaken: its value is neither stored nor
   * given to this call. Other calls get the old value meanwhile, and the old value stays if the load fails. By default
   * false.
   */
  forceRefresh?: boolean;
  /** Aborting it rejects this call with the signal's reason. A load that has begun goes on, for other callers. */
  signal?: AbortSignal;
  /**
   * Milliseconds after which this call rejects with `ERR_LOCK_TIMEOUT`. A load that has begun goes on, for other
   * callers. By default the call waits as long as the load takes.
   */
  timeout?: number;
}

/** The longest delay that `setTimeout` takes, since it counts in 31 bits. */
export const MAX_TIMER_MS = 2 ** 31 - 1;

const LIMITS = ['max', 'maxBytes', 'ttl', 'staleTtl'] as const;

/** Returns a valid `ttl`. It refuses 0, which some libraries take for "at once" and others for "never". */
export function checkTtl(label: string, ttl: unknown): number {
  if (typeof ttl === 'number' && ttl > 0) return ttl;
  const wanted = 'a number of milliseconds above 0, or Infinity';
  throw (typeof ttl === 'number' ? outOfRange : wrongType)(`${label}: the ttl`, wanted, ttl);
}

export function checkTtlResolution(label: string, resolution: unknown = 0): number {
  return checkInteger(`${label}: ttlResolution`, resolution, 0, MAX_TIMER_MS);
}

/** Returns a checked copy of the options, so that a getter cannot give another value after the check. */
export function checkFetchOptions(label: string, options: object): FetchOptions<unknown> {
  checkOptions(label, options, ['ttl', 'forceRefresh', 'signal', 'timeout']);
  const { ttl, forceRefresh, signal, timeout } = options as FetchOptions<unknown>;
  if (ttl !== undefined && typeof ttl !== 'function') checkTtl(label, ttl);
  if (forceRefresh !== undefined && typeof forceRefresh !== 'boolean')
    throw wrongType(`${label}: forceRefresh`, 'a boolean', forceRefresh);
  if (timeout !== undefined) checkMilliseconds(`${label}: the timeout`, timeout);
  return { ttl, forceRefresh, signal: checkSignal(label, signal), timeout };
}

/** Turns the `ttl` option of a `fetch` into a function from a loaded value to its lifetime in milliseconds. */
export function ttlRule(
  label: string,
  ttl: FetchOptions<unknown>['ttl'],
  byDefault: number,
): (value: unknown) => number {
  if (typeof ttl !== 'function') return () => ttl ?? byDefault;
  return (value) => {
    const result = ttl(value);
    if (result === undefined) return byDefault;
    if (typeof result === 'number' && !Number.isNaN(result)) return result;
    throw wrongType(`${label}: the result of the ttl function`, 'a number of milliseconds, or undefined', result);
  };
}

/**
 * Checks a cache's options. Returns the limits for a new cache, or `undefined` if there is no limit on the size, in
 * which case the options can only open a cache that exists.
 */
export function checkLimits(label: string, options: CacheOptions<unknown, unknown>): Limits | undefined {
  checkOptions(label, options, ['key', 'value', 'frozen', 'onRefreshError', 'ttlResolution', ...LIMITS]);
  if (options.onRefreshError !== undefined) checkFunction(`${label}: onRefreshError`, options.onRefreshError);
  const { max, maxBytes, ttl = Number.POSITIVE_INFINITY, staleTtl = 0 } = options;
  const size = (name: string, value: unknown): number =>
    value === undefined || value === Number.POSITIVE_INFINITY
      ? Number.POSITIVE_INFINITY
      : checkInteger(`${label}: ${name}`, value, 1, Number.MAX_SAFE_INTEGER);
  const limits = {
    max: size('max', max),
    maxBytes: size('maxBytes', maxBytes),
    ttl: checkTtl(label, ttl),
    staleTtl: checkMilliseconds(`${label}: staleTtl`, staleTtl),
  };
  return Math.min(limits.max, limits.maxBytes) === Number.POSITIVE_INFINITY ? undefined : limits;
}

/** Throws `ERR_TYPE_MISMATCH` if the options name a limit that differs from the existing cache's. */
export function checkSameLimits(label: string, options: CacheOptions<unknown, unknown>, actual: Limits): void {
  const name = LIMITS.find((each) => options[each] !== undefined && options[each] !== actual[each]);
  if (!name) return;
  throw new HeapError(
    'ERR_TYPE_MISMATCH',
    `${label} already has a ${name} of ${actual[name]}, not ${options[name]}. Use the same limits in every thread, or leave them out.`,
  );
}
