// Finds the rows that a monitor's condition matches: through indexes if it can, and otherwise by a scan that rejects
// most other rows without decoding them.

import type { ByteTest } from '../../bindings/sift/index.js';
import { bloomFilterTest } from '../rows/bloom-filter.js';
import { cellTest } from '../rows/cell-test.js';
import type { ReadView } from '../rows/read-view.js';
import type { Store } from '../rows/store.js';
import { isSliceOver } from '../scheduling/steps.js';
import { type Column, type Row, type Table, UUID, uuidOf } from '../values/table.js';
import type { AnyOf } from './any-of.js';

/** Up to this many values are tested against the rows' Bloom filters, which is quicker than finding a cell. */
const BLOOM_VALUES = 4;
/** A batch of lookups ends once it has this many rows. */
const LOOKUP_BATCH = 64;

const indexOf = (store: Store, table: Table, column: Column): number =>
  store.indexFor(table, (other) => other === column);

/** Whether `matchingRows` has to scan the table. */
export const needsScan = (store: Store, { table, matchesAll, cells, elements, others }: AnyOf): boolean =>
  matchesAll ||
  elements.size + others.size > 0 ||
  [...cells.keys()].some((column) => column.index !== UUID && indexOf(store, table, column) < 0);

function* lookUp(readView: ReadView, { table, cells }: AnyOf): Generator<Row[]> {
  // A row has one value in a column, so only the clauses of several columns can find it twice.
  const found = cells.size > 1 ? new Set<string>() : undefined;
  let batch: Row[] = [];
  for (const [column, wanted] of cells) {
    const number = indexOf(readView.store, table, column);
    const like = table.newRow('');
    for (const cell of wanted.keys()) {
      like[column.index] = cell;
      for (const rows of column.index === UUID ? [[readView.get(table, cell)]] : readView.search(table, number, like)) {
        for (const row of rows) if (row && (!found || found.size < found.add(uuidOf(row)).size)) batch.push(row);
        if (batch.length < LOOKUP_BATCH && !isSliceOver()) continue;
        yield batch;
        batch = [];
      }
    }
  }
  yield batch;
}

/** Returns a test that every matching row's record passes, or `undefined` if there is no useful one. */
function byteTestOf(where: AnyOf): ByteTest | undefined {
  const { matchesAll, cells, elements, others } = where;
  if (matchesAll) return undefined;
  if (elements.size + others.size === 0 && where.clauseCount <= BLOOM_VALUES) {
    const tests = [...cells].flatMap(([{ index }, wanted]) =>
      wanted.keys().map((cell) => bloomFilterTest(Object.assign([], { [index]: cell }))),
    );
    return tests.length === 1 ? tests[0] : (bytes, start, end) => tests.some((test) => test(bytes, start, end));
  }
  const wanted = new Map<number, string[] | 'not empty'>(Array.from(cells, ([{ index }, set]) => [index, set.keys()]));
  for (const { type, index } of elements.keys()) {
    // An empty cell stands for the default value, which has an element if the column may not be empty.
    if (type.min > 0) return undefined;
    if (cells.get(where.table.columns[index])?.has('')) return undefined;
    wanted.set(index, 'not empty');
  }
  for (const { column, differsFrom } of others.values()) {
    if (!column || differsFrom !== '' || cells.get(column)?.has('')) return undefined;
    wanted.set(column.index, 'not empty');
  }
  return cellTest(wanted);
}

/** Gives the rows that match, in batches that each take little time and may be empty. */
export function matchingRows(readView: ReadView, where: AnyOf): Iterable<Row[]> {
  if (!needsScan(readView.store, where)) return lookUp(readView, where);
  return readView.scan(where.table, { byteTest: byteTestOf(where), matches: (row) => where.matches(row) });
}
