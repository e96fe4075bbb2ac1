// `shared-cuckoo/ovsdb` where there are no files or sockets: a database in the heap alone.

import type { SharedHeap } from '../bindings/entrypoints/api.js';
import { HeapError } from '../bindings/entrypoints/api.js';
import { expectHeap, expectOptions } from './embedded/arguments.js';
import { DatabaseInstance, type OpenDatabase, schemaFrom } from './embedded/instance.js';

export * from './api.js';

const unsupported = (what: string): HeapError =>
  new HeapError('ERR_UNSUPPORTED', `${what} needs Node, Deno or Bun. Here a database lives in the heap alone.`);

export async function openDatabase(
  heap: SharedHeap,
  options: { schema?: unknown; file?: unknown },
): Promise<OpenDatabase> {
  expectHeap('openDatabase', heap);
  expectOptions('openDatabase', options, ['schema', 'file', 'threads']);
  if (options.file !== undefined) throw unsupported("openDatabase's option `file`");
  return (await DatabaseInstance.open(heap, schemaFrom('openDatabase', options.schema))).toDatabase();
}

export async function serveOvsdb(): Promise<never> {
  throw unsupported('serveOvsdb');
}
