import { Kind } from '../../assembly/abi.js';
import { type ObjectRecord, openTable } from '../core/inspect.js';
import { labelFor } from '../core/objects.js';
import { HeapError } from '../errors/heap-error.js';
import { SharedMap } from '../map/map.js';
import type { Scope } from './scope.js';

/** Of a map or a RefMap. Undefined for other objects, and for one that has just been destroyed. */
export function sizeOf({ objects, core }: Scope, object: ObjectRecord): { size: number; bytes: number } | undefined {
  if (object.kind !== Kind.Map && object.kind !== Kind.RefMap) return undefined;
  try {
    const table = openTable(objects, object, labelFor(object.kind === Kind.Map ? 'map' : 'refMap', object.name));
    const { size, bytes } = new SharedMap(table).stats();
    return {
      size: object.kind === Kind.Map ? size : table.handle.check(core.wasm.refMapSize(table.handle.address)),
      bytes,
    };
  } catch (error) {
    if (error instanceof HeapError && ['ERR_CLOSED', 'ERR_TYPE_MISMATCH'].includes(error.code) && !core.detached)
      return undefined;
    throw error;
  }
}
