// `shared-cuckoo/sift`: searching a map's values without decoding them all.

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
 * The values whose stored bytes pass `test`, with iteration's guarantee. Each batch, which may be empty, comes of a few
 * thousand entries. `test` runs in a read section, and may only read `bytes`, from `start` up to `end`.
 */
export function sift<K, V>(map: SharedMap<K, V>, test: ByteTest): IterableIterator<V[]> {
  const table = mapTables.get(map);
  if (!table) throw wrongType('sift: the first argument', 'a map from this copy of the package', map);
  const { label, name, isNumeric } = table.value;
  if (isNumeric) throw new TypeError(`${label}: sift needs values that are stored as bytes, and these are ${name}`);
  checkFunction('sift: the test', test);
  return batches(table, test);
}
