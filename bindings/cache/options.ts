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

/** A cache's types and limits. A thread that opens an existing cache may leave the limits out. */
export interface CacheOptions<KT, VT, K = TypeOf<KT>> extends FrozenOption {
  key: KT;
  value: VT;
  /** The most entries. At least one of this and `maxBytes` is needed. */
  max?: number;
  /** The most bytes of keys, values and bookkeeping. */
  maxBytes?: number;
  /** Milliseconds for which an entry lives, unless its write says otherwise. By default for ever. */
  ttl?: number;
  /** Milliseconds after expiry for which `fetch` still answers with the old value, while it is refreshed. */
  staleTtl?: number;
  /**
   * Whole milliseconds for which `get` and `fetch` may reuse a reading of the clock, which makes a hit faster. They may
   * then return an entry that expired that long ago. By default 0, which is exact. It belongs to this opening.
   *
   * A timer ends each reading, and so do 100 uses of it. A thread that computes or blocks runs no timer, so its next
   * hits can be late by as long as that took. Every other method reads the clock each time.
   */
  ttlResolution?: number;
  /**
   * Hears of a refresh behind a stale answer that has failed, or whose value could not be kept. No caller hears of
   * those. It belongs to this opening, and is called for the refreshes that this opening's `fetch` has begun.
   */
  onRefreshError?(error: unknown, key: K): void;
}

export interface SetOptions {
  /** Milliseconds for which the entry lives, in place of the cache's `ttl`. May be `Infinity`. */
  ttl?: number;
}

/** The second argument of a `load`. */
export interface LoadContext<V> {
  /**
   * Aborts when a write, a delete or a `forceRefresh` overtakes the load, whose value will then not be stored. If
   * the load fails after that, its `fetch` starts again rather than reject.
   */
  readonly signal: AbortSignal;
  /** A copy of the value that the load is to replace: a stale one, or with `forceRefresh` a live one. */
  readonly stale: V | undefined;
}

/** Name the value's type as `V` to give a function as the `ttl`. */
export interface FetchOptions<V = never> {
  /**
   * Milliseconds for which the loaded value lives, in place of the cache's `ttl`; or a function that gives them
   * from that value. If the function gives `undefined`, the cache's `ttl` applies; if 0 or less, the value is
   * returned but not kept.
   */
  ttl?: number | ([V] extends [never] ? never : (value: V) => number | undefined);
  /**
   * Loads even if there is a live entry, and overtakes a load that is under way. Other calls get the old value
   * meanwhile, and it stays if the load fails.
   */
  forceRefresh?: boolean;
  /** Rejects this call with the signal's reason. A load that has begun goes on, for the others. */
  signal?: AbortSignal;
  /** Milliseconds after which this call rejects with `ERR_LOCK_TIMEOUT`. By default it waits as long as the load takes. */
  timeout?: number;
}

/** A timer counts in 31 bits. */
export const MAX_TIMER_MS = 2 ** 31 - 1;

const LIMITS = ['max', 'maxBytes', 'ttl', 'staleTtl'] as const;

/** 0 is refused, because some libraries take it for "at once" and others for "never". */
export function checkTtl(label: string, ttl: unknown): number {
  if (typeof ttl === 'number' && ttl > 0) return ttl;
  const wanted = 'a number of milliseconds above 0, or Infinity';
  throw (typeof ttl === 'number' ? outOfRange : wrongType)(`${label}: the ttl`, wanted, ttl);
}

export function checkTtlResolution(label: string, resolution: unknown = 0): number {
  return checkInteger(`${label}: ttlResolution`, resolution, 0, MAX_TIMER_MS);
}

/** Returns a copy, in which each option has been read once. */
export function checkFetchOptions(label: string, options: object): FetchOptions<unknown> {
  checkOptions(label, options, ['ttl', 'forceRefresh', 'signal', 'timeout']);
  const { ttl, forceRefresh, signal, timeout } = options as FetchOptions<unknown>;
  if (ttl !== undefined && typeof ttl !== 'function') checkTtl(label, ttl);
  if (forceRefresh !== undefined && typeof forceRefresh !== 'boolean')
    throw wrongType(`${label}: forceRefresh`, 'a boolean', forceRefresh);
  if (timeout !== undefined) checkMilliseconds(`${label}: the timeout`, timeout);
  return { ttl, forceRefresh, signal: checkSignal(label, signal), timeout };
}

/** What a `fetch`'s `ttl` option makes of each loaded value. */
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

/** The limits for a new cache, or `undefined` if the options can only open one that exists. */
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

export function checkSameLimits(label: string, options: CacheOptions<unknown, unknown>, actual: Limits): void {
  const name = LIMITS.find((each) => options[each] !== undefined && options[each] !== actual[each]);
  if (!name) return;
  throw new HeapError(
    'ERR_TYPE_MISMATCH',
    `${label} already has a ${name} of ${actual[name]}, not ${options[name]}. Use the same limits in every thread, or leave them out.`,
  );
}
