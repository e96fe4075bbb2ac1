// `attachDatabase`, with which any thread gets a handle on a database that another has opened.

import type { SharedHeap } from '../../bindings/entrypoints/api.js';
import { Catalog, closedError } from '../rows/catalog.js';
import { OvsdbError } from '../values/error.js';
import { describe, expect, expectHeap } from './arguments.js';
import { Database } from './database.js';
import { RequestClient } from './rpc/request-client.js';
import { isDefined, misfit, schemaFrom } from './schema-checks.js';
import type { DefinedSchema } from './schema-types.js';

/**
 * Returns a new handle on a database that some thread of this heap has opened with `openDatabase` or `connect`. Any
 * thread may call this. It does not wait for the committing thread, and is cheap to repeat.
 *
 * @param schema A defined schema, which makes the handle typed, or the name in the database's schema.
 * @throws A `TypeError` if `heap` is not a `SharedHeap`, or `schema` is neither of those.
 * @throws A `HeapError` with the code `ERR_CLOSED` if the heap has no open database of that name.
 * @throws The `OvsdbError` `schema mismatch` if the database lacks a table or a column of `schema`, or has another kind
 *   of value there. A copy from `connect` may lack the tables and columns that its option `tables` leaves out.
 */
export function attachDatabase<S extends DefinedSchema>(heap: SharedHeap, schema: S): Database<S>;
export function attachDatabase(heap: SharedHeap, name: string): Database;
export function attachDatabase(heap: SharedHeap, given: DefinedSchema | string): Database {
  expectHeap('attachDatabase', heap);
  const wanted = "the name in the database's schema, or a schema from defineSchema";
  expect(typeof given === 'string' || isDefined(given), 'attachDatabase: the name', wanted, given);
  const name = typeof given === 'string' ? given : given.name;
  if (!Catalog.isOpen(heap, name)) {
    // A name with a space is the key of a server's own `_Server` database, which is not offered to programs.
    const names = Catalog.names(heap).filter((other) => Catalog.isOpen(heap, other) && !other.includes(' '));
    throw closedError(
      `This heap has no open database named ${describe(name)}${names.length > 0 ? `, only ${names.join(', ')}` : ''}. ` +
        'Await openDatabase in one thread first.',
    );
  }
  const requestClient = RequestClient.of(heap, name);
  if (typeof given !== 'string') checkFit(requestClient, given);
  return new Database(requestClient, name);
}

function checkFit({ reader }: RequestClient, defined: DefinedSchema): void {
  const fault = reader.read(({ schema, store }) => {
    const isCopied = (table: string, column = '_uuid'): boolean => Boolean(schema.findTable(table)?.findColumn(column));
    return misfit(schemaFrom('attachDatabase', defined), schema, store.settings.isCopy ? isCopied : undefined);
  });
  if (fault) throw new OvsdbError('schema mismatch', `The database ${defined.name} has another schema: ${fault}.`);
}
