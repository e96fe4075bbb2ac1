// Measuring the maps and caches that a listing of the heap has found, for commands and metrics.

import { Kind } from '../../assembly/abi.js';
import type { CacheStats, Limits } from '../core/cache/cache.js';
import { type ObjectRecord, openCache, openTable } from '../core/diagnostics/inspect.js';
import { labelFor } from '../core/objects/objects.js';
import { HeapError } from '../errors/heap-error.js';
import { SharedMap } from '../map/map.js';
import type { Scope } from './scope.js';

/**
 * Returns what `measure` does, or `undefined` if another thread has destroyed or replaced the object since it was
 * listed.
 */
function unlessGone<T>({ core }: Scope, measure: () => T): T | undefined {
  try {
    return measure();
  } catch (error) {
    if (error instanceof HeapError && ['ERR_CLOSED', 'ERR_TYPE_MISMATCH'].includes(error.code) && !core.detached)
      return undefined;
    throw error;
  }
}

/**
 * Returns the number of entries of a map or a RefMap, and the bytes of its table. Returns `undefined` for other
 * objects, and for one that has just been destroyed.
 */
export function sizeOf(scope: Scope, object: ObjectRecord): { size: number; bytes: number } | undefined {
  if (object.kind !== Kind.Map && object.kind !== Kind.RefMap) return undefined;
  const { objects, core } = scope;
  return unlessGone(scope, () => {
    const table = openTable(objects, object, labelFor(object.kind === Kind.Map ? 'map' : 'refMap', object.name));
    const { size, bytes } = new SharedMap(table).stats();
    return {
      size: object.kind === Kind.Map ? size : table.handle.check(core.wasm.refMapSize(table.handle.address)),
      bytes,
    };
  });
}

/**
 * Returns a cache's limits and counts, or `undefined` for other objects and for a cache that has just been destroyed.
 */
export function cacheFiguresOf(scope: Scope, object: ObjectRecord): (Limits & CacheStats) | undefined {
  if (object.kind !== Kind.Cache) return undefined;
  return unlessGone(scope, () => {
    const cache = openCache(scope.objects, object, labelFor('cache', object.name));
    return { ...cache.limits, ...cache.stats() };
  });
}
