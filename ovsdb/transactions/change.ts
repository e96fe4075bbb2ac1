// The changes that a transaction or a commit makes to rows, and the memory that they take.

import type { Cell } from '../values/cell.js';
import { unsharedChunks } from '../values/chunk.js';
import type { Row, Table } from '../values/table.js';

/** One row's state before and after a transaction. `undefined` means that the row does not exist at that point. */
export interface Change {
  readonly uuid: string;
  readonly before: Row | undefined;
  after: Row | undefined;
  /** The text that a monitor was last sent for this change, for the other monitors that want it in the same format. */
  update: { readonly format: string; readonly kind: string; readonly text: string } | undefined;
}

/** The changed rows, by table and then by UUID. */
export type Changes = Map<Table, Map<string, Change>>;

/** Estimates of the bytes that objects take, apart from their text. */
const [CHANGE_BYTES, CELL_BYTES, CHUNK_BYTES] = [384, 32, 160];
/** A character takes up to two bytes. A chunk has its text twice: as JSON, and parsed. */
const [CHARACTER_BYTES, CHUNK_CHARACTER_BYTES] = [2, 5];

/** The bytes that a cell takes beyond those that it shares with `other`. */
function cellMemory(cell: Cell | undefined, other: Cell | undefined): number {
  if (cell === undefined || cell === other) return 0;
  if (typeof cell === 'string') return CELL_BYTES + CHARACTER_BYTES * cell.length;
  let bytes = 8 * cell.chunks.length;
  for (const { text } of typeof other === 'object' ? unsharedChunks(cell.chunks, other.chunks)[0] : cell.chunks) {
    bytes += CHUNK_BYTES + CHUNK_CHARACTER_BYTES * text.length;
  }
  return bytes;
}

/** An estimate of the JavaScript memory that a change holds. It errs on the high side. */
export function memoryOf({ before, after }: Pick<Change, 'before' | 'after'>): number {
  let bytes = CHANGE_BYTES;
  for (let index = (before ?? after)?.length ?? 0; index-- > 0; ) {
    const old = before?.[index];
    const cell = after?.[index];
    // A cell that has not changed is held once, and of a chunked one only the reference to its chunks.
    if (old === cell)
      bytes += CELL_BYTES + (typeof old === 'object' ? old.count / 4 : CHARACTER_BYTES * (old?.length ?? 0));
    else bytes += cellMemory(old, cell) + cellMemory(cell, old);
  }
  return bytes;
}
