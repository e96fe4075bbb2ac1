// The entry point of `shared-cuckoo/ovsdb` in runtimes without files or sockets, such as browsers. There a database
// lives only in the heap, and cannot be served.

import type { SharedHeap } from '../bindings/entrypoints/api.js';
import { HeapError } from '../bindings/entrypoints/api.js';
import { expectHeap, expectOptions } from './embedded/arguments.js';
import { DatabaseInstance } from './embedded/instance.js';
import { OpenDatabase } from './embedded/open-handle.js';
import { schemaFrom } from './embedded/schema-checks.js';
import { instanceOptionsOf } from './embedded/upgrade.js';

export * from './api.js';

const unsupported = (what: string): HeapError =>
  new HeapError('ERR_UNSUPPORTED', `${what} needs Node, Deno or Bun. Here a database lives in the heap alone.`);

/**
 * Creates a database in the heap from `schema`, which is an object or its JSON text. Nothing is stored outside the
 * heap. The calling thread commits the transactions of all threads until it calls `close()`; the others use
 * `attachDatabase`.
 *
 * Rejects with a `TypeError` for a wrong argument, with the `HeapError` `ERR_UNSUPPORTED` if `file` is given, and with
 * an `OvsdbError` if the schema is invalid or a database of that name is already open in this heap.
 */
export async function openDatabase(
  heap: SharedHeap,
  options: { schema?: unknown; file?: unknown; upgrade?: unknown; secondaryIndexes?: unknown },
): Promise<OpenDatabase> {
  expectHeap('openDatabase', heap);
  expectOptions('openDatabase', options, ['schema', 'file', 'threads', 'secondaryIndexes', 'upgrade']);
  if (options.file !== undefined) throw unsupported("openDatabase's option `file`");
  const schema = schemaFrom('openDatabase', options.schema);
  return new OpenDatabase(
    await DatabaseInstance.open(
      heap,
      schema,
      instanceOptionsOf(options, () => schema),
    ),
  );
}

/** Always rejects with the `HeapError` `ERR_UNSUPPORTED`, because this runtime has no sockets to connect with. */
export async function connect(): Promise<never> {
  throw unsupported('connect');
}

/** Always rejects with the `HeapError` `ERR_UNSUPPORTED`, because this runtime has no sockets to listen on. */
export async function serveOvsdb(): Promise<never> {
  throw unsupported('serveOvsdb');
}
