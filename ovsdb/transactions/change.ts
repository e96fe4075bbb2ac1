// The changes that a transaction or a commit makes to rows, and the memory that they take.

import type { Cell } from '../values/cell.js';
import { type Chunk, type Chunked, unsharedChunks } from '../values/chunk.js';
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

const memoryOfChunks = (chunks: readonly Chunk[]): number =>
  chunks.reduce((bytes, { text }) => bytes + CHUNK_BYTES + CHUNK_CHARACTER_BYTES * text.length, 0);

function memoryOfCell(cell: Cell | undefined): number {
  if (typeof cell === 'object') return memoryOfChunks(cell.chunks);
  return cell === undefined ? 0 : CELL_BYTES + CHARACTER_BYTES * cell.length;
}

/** Two versions of a chunked cell hold their lists of chunks, and the text of only those that they do not share. */
function memoryOfVersions(before: Chunked, after: Chunked): number {
  const listBytes = (before.count + after.count) / 4;
  if (before === after) return listBytes;
  const { old, fresh } = unsharedChunks(before.chunks, after.chunks);
  return listBytes + memoryOfChunks(old) + memoryOfChunks(fresh);
}

/** An estimate of the JavaScript memory that a change holds. It errs on the high side. */
export function memoryOf({ before, after }: Pick<Change, 'before' | 'after'>): number {
  let bytes = CHANGE_BYTES;
  for (let index = (before ?? after)?.length ?? 0; index-- > 0; ) {
    const old = before?.[index];
    const cell = after?.[index];
    if (typeof old === 'object' && typeof cell === 'object') bytes += memoryOfVersions(old, cell);
    else bytes += memoryOfCell(old) + (cell === old ? 0 : memoryOfCell(cell));
  }
  return bytes;
}
