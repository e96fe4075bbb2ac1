/// <reference lib="esnext.disposable" preserve="true" />

// The entry `shared-cuckoo/cache`: a cache that a heap's threads share, and stores that put it behind other libraries.

import type { CopyOf, Key, KeyType, KeyTypeFor, TypeOf, ValueType, ValueTypeFor } from '../codec/types.js';
import type { SharedHeap } from '../heap/heap.js';
import { objectsOf } from '../heap/internals.js';
import { SharedCache } from './cache.js';
import type { CacheOptions } from './options.js';

export type { CacheStats } from '../core/cache/cache.js';
export { type Incremented, SharedCache } from './cache.js';
export { type KeyvStore, keyvStore } from './keyv.js';
export type { CacheOptions, FetchOptions, LoadContext, SetOptions } from './options.js';
export { type RateLimitCount, type RateLimitStore, type RateLimitStoreOptions, rateLimitStore } from './rate-limit.js';

/**
 * Opens the heap's cache with this name, or creates it. A new cache needs `max` or `maxBytes`, and is a `TypeError`
 * without either. A thread that opens an existing cache may leave the limits out.
 *
 * Throws `ERR_TYPE_MISMATCH` if the name belongs to another kind of object, or to a cache with other types or limits,
 * and `ERR_HEAP_FULL` if there is no room for a new cache. Can block for up to the heap's `lockTimeout`, and then
 * throws `ERR_LOCK_TIMEOUT`.
 */
export function cache<KT extends KeyType, VT extends ValueType>(
  heap: SharedHeap,
  name: string,
  options: CacheOptions<KT, VT>,
): SharedCache<TypeOf<KT>, CopyOf<VT>>;
/**
 * Opens or creates a cache whose TypeScript types you name, as in `cache<string, User>(heap, 'users', { … })`. A new
 * cache needs `max` or `maxBytes`, and is a `TypeError` without either.
 *
 * Throws `ERR_TYPE_MISMATCH` if the name belongs to another kind of object, or to a cache with other types or limits,
 * and `ERR_HEAP_FULL` if there is no room for a new cache. Can block for up to the heap's `lockTimeout`, and then
 * throws `ERR_LOCK_TIMEOUT`.
 */
export function cache<K extends Key, V>(
  heap: SharedHeap,
  name: string,
  options: CacheOptions<KeyTypeFor<K>, ValueTypeFor<V>, K>,
): SharedCache<K, V>;
export function cache(
  heap: SharedHeap,
  name: string,
  options: CacheOptions<unknown, unknown>,
): SharedCache<unknown, unknown> {
  return new SharedCache(objectsOf('cache', heap), name, options);
}
