// The entry `shared-cuckoo/sift`: searching a map's values without decoding them all.

import { END } from '../core/map/listing.js';
import { type ByteTest, siftPage } from '../core/map/sift.js';
import type { Table } from '../core/map/table.js';
import { checkFunction, wrongType } from '../errors/arguments.js';
import { mapTables, type SharedMap } from '../map/map.js';

export type { ByteTest };

function* batches<V>(table: Table, test: ByteTest): Generator<V[]> {
  for (let from = 0; from < END; ) {
    const [chosen, next] = siftPage(table, from, test);
    from = next;
    yield chosen.map((plain) => table.value.revive(plain) as V);
  }
}

/**
 * Iterates over the map's values whose stored bytes pass `test`, and decodes only those. It yields them in batches.
 * Each batch covers a few thousand entries, and may be empty. Other threads may write meanwhile: the value of a key
 * that stays throughout is tested exactly once. It takes no lock.
 *
 * `test` gets the heap's own memory as `bytes`, and may only read it, from `start` up to `end`. It runs in a read
 * section, during which no memory can be freed, so it should be quick.
 *
 * Throws a `TypeError` if the map's values are numeric. Iterating throws `ERR_CLOSED` once the map has been destroyed,
 * and passes on whatever `test` throws.
 */
export function sift<K, V>(map: SharedMap<K, V>, test: ByteTest): IterableIterator<V[]> {
  const table = mapTables.get(map);
  if (!table) throw wrongType('sift: the first argument', 'a map from this copy of the package', map);
  const { label, name, isNumeric } = table.value;
  if (isNumeric) throw new TypeError(`${label}: sift needs values that are stored as bytes, and these are ${name}`);
  checkFunction('sift: the test', test);
  return batches(table, test);
}
