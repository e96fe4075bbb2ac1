import type { FrozenOption } from '../codec/types.js';
import type { Limits } from '../core/cache.js';
import { checkInteger, checkMilliseconds, checkOptions, outOfRange, wrongType } from '../errors/arguments.js';
import { HeapError } from '../errors/heap-error.js';

/** A cache's types and limits. A thread that opens an existing cache may leave the limits out. */
export interface CacheOptions<KT, VT> extends FrozenOption {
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
}

export interface SetOptions {
  /** Milliseconds for which the entry lives, in place of the cache's `ttl`. May be `Infinity`. */
  ttl?: number;
}

export interface FetchOptions extends SetOptions {
  /** Rejects this call with the signal's reason. A load that has begun goes on, for the others. */
  signal?: AbortSignal;
  /** Milliseconds after which this call rejects with `ERR_LOCK_TIMEOUT`. By default it waits as long as the load takes. */
  timeout?: number;
}

const LIMITS = ['max', 'maxBytes', 'ttl', 'staleTtl'] as const;

/** 0 is refused, because some libraries take it for "at once" and others for "never". */
export function checkTtl(label: string, ttl: unknown): number {
  if (typeof ttl === 'number' && ttl > 0) return ttl;
  const wanted = 'a number of milliseconds above 0, or Infinity';
  throw (typeof ttl === 'number' ? outOfRange : wrongType)(`${label}: the ttl`, wanted, ttl);
}

/** The limits for a new cache, or `undefined` if the options can only open one that exists. */
export function checkLimits(label: string, options: CacheOptions<unknown, unknown>): Limits | undefined {
  checkOptions(label, options, ['key', 'value', 'frozen', ...LIMITS]);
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
