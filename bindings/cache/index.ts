/// <reference lib="esnext.disposable" preserve="true" />

// `shared-cuckoo/cache`.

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

/** Opens the cache with this name, or creates it. */
export function cache<KT extends KeyType, VT extends ValueType>(
  heap: SharedHeap,
  name: string,
  options: CacheOptions<KT, VT>,
): SharedCache<TypeOf<KT>, CopyOf<VT>>;
/** Opens or creates a cache whose types you name, as in `cache<string, User>(heap, 'users', { … })`. */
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
