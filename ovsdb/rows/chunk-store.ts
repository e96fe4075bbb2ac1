// Keeps the chunks of large sets and maps in a store's metadata, and reads them only when they are needed. A stored row
// has only a reference for such a cell: `@`, the number of elements, and the chunks' ids, all separated by commas.
//
// A row in JavaScript can outlive its read view, as in a slow monitor's backlog, while a commit removes the row's
// chunks from the heap. Such a row stays readable, for three reasons. Its holder calls `retainRow`, which makes an
// object for each chunk. A thread has at most one object for a chunk. And before a commit removes a chunk, it loads the
// text into that object.

import type { Cell } from '../values/cell.js';
import { type Chunk, type Chunked, sharedEnds } from '../values/chunk.js';
import type { Datum } from '../values/datum.js';
import type { Row } from '../values/table.js';
import {
  isRemoval,
  outlastedError,
  type Records,
  recordAt,
  SEQNO_LENGTH,
  seqnoOf,
  type UndoLog,
  type Writer,
} from './versions.js';

/** The first character of a chunked cell's reference. A chunk's key in the metadata is this character and its id. */
export const CHUNKED = '@';
/** How many lists of chunks a thread keeps for the cells that it has used last, and how many elements in all. */
const [RECENT_CELLS, RECENT_ELEMENTS] = [64, 2 ** 18];
/** The registry of chunk objects is not cleaned while it is smaller than this. */
const LEAST_CLEANED = 4096;

/** Holds a chunk weakly, except in the older edge runtimes that have no `WeakRef`. */
const holdWeakly = (chunk: Chunk): { deref(): Chunk | undefined } =>
  typeof WeakRef === 'function' ? new WeakRef(chunk) : { deref: () => chunk };

/** The chunks of one cell, each with its id. */
interface ChunkList {
  readonly chunks: readonly Chunk[];
  readonly ids: readonly string[];
  readonly count: number;
}

const NO_CHUNKS: ChunkList = { chunks: [], ids: [], count: 0 };

class StoredChunk implements Chunk {
  datum: Datum | undefined;
  /** The text, once the chunk has been removed from the heap. */
  removedText: string | undefined;
  readonly #store: ChunkStore;
  readonly #id: string;

  constructor(store: ChunkStore, id: string) {
    this.#store = store;
    this.#id = id;
  }

  get text(): string {
    return this.removedText ?? this.#store.load(this.#id);
  }
}

/** A chunked cell of a row that was read from the heap. It costs nothing until its chunks are asked for. */
export class StoredCell implements Chunked {
  readonly reference: string;
  readonly count: number;
  compared: Chunked['compared'];
  readonly #store: ChunkStore;
  #list: ChunkList | undefined;

  constructor(store: ChunkStore, reference: string) {
    this.#store = store;
    this.reference = reference;
    this.count = Number(reference.slice(CHUNKED.length, reference.indexOf(',')));
  }

  get list(): ChunkList {
    this.#list ??= this.#store.listOf(this);
    return this.#list;
  }

  get chunks(): readonly Chunk[] {
    return this.list.chunks;
  }
}

/** Keeps a row readable after its read view has gone. Call it on the committing thread, while the row's batch lasts. */
export function retainRow(row: Row | undefined): void {
  if (row) for (const cell of row) if (typeof cell !== 'string') void cell.chunks;
}

export class ChunkStore {
  /** By how many characters `put` has made the chunks grow. It falls when they shrink. */
  growth = 0;
  readonly #metadata: Records;
  readonly #undoLog: UndoLog;
  readonly #databaseName: string;
  /** The object for each chunk, by id, for as long as anything holds it. */
  readonly #objects = new Map<string, ReturnType<typeof holdWeakly>>();
  /** The size of `#objects` at which the entries of collected objects are next removed. */
  #cleanAt = LEAST_CLEANED;
  /**
   * The lists of the cells that were used last, by reference, oldest first. An id is never reused, so none is stale.
   */
  readonly #recent = new Map<string, ChunkList>();
  #recentElements = 0;

  constructor(metadata: Records, undoLog: UndoLog, databaseName: string) {
    this.#metadata = metadata;
    this.#undoLog = undoLog;
    this.#databaseName = databaseName;
  }

  /** Reads a chunk's text. It needs no read view, since the text is the same in every view that has the chunk. */
  load(id: string): string {
    const key = CHUNKED + id;
    let record = this.#metadata.get(key);
    if (record !== undefined && isRemoval(record)) {
      record = recordAt(seqnoOf(record) - 1, record, this.#metadata, this.#undoLog, key);
    }
    if (record === undefined) throw outlastedError(this.#databaseName);
    return record.slice(SEQNO_LENGTH);
  }

  #register(id: string, chunk: Chunk): Chunk {
    const objects = this.#objects;
    if (objects.size >= this.#cleanAt) {
      for (const [other, held] of objects) if (!held.deref()) objects.delete(other);
      this.#cleanAt = Math.max(LEAST_CLEANED, 2 * objects.size);
    }
    objects.set(id, holdWeakly(chunk));
    return chunk;
  }

  #forget(reference: string): void {
    this.#recentElements -= this.#recent.get(reference)?.count ?? 0;
    this.#recent.delete(reference);
  }

  #remember(reference: string, list: ChunkList): void {
    for (const oldest of this.#recent.keys()) {
      if (this.#recent.size < RECENT_CELLS && this.#recentElements < RECENT_ELEMENTS) break;
      this.#forget(oldest);
    }
    this.#recent.set(reference, list);
    this.#recentElements += list.count;
  }

  listOf({ reference, count }: StoredCell): ChunkList {
    let list = this.#recent.get(reference);
    if (list) return list;
    const ids = reference.split(',').slice(1);
    const chunks = ids.map((id) => this.#objects.get(id)?.deref() ?? this.#register(id, new StoredChunk(this, id)));
    list = { chunks, ids, count };
    this.#remember(reference, list);
    return list;
  }

  /**
   * Stores the chunks that only `after` has, and removes those that only `before` has. Returns the text that stands for
   * `after` in the stored row. `before` must have been read from this store.
   */
  put(writer: Writer, before: Cell | undefined, after: Cell | undefined): string | undefined {
    if (before === after) return (before as StoredCell).reference;
    const old = before instanceof StoredCell ? before.list : NO_CHUNKS;
    const chunks = typeof after === 'object' ? after.chunks : [];
    const { head, tail } = sharedEnds(old.chunks, chunks);
    const removed = new Map<Chunk, string>();
    for (let at = head; at < old.chunks.length - tail; at++) removed.set(old.chunks[at], old.ids[at]);
    const middle = chunks.slice(head, chunks.length - tail).map((chunk) => {
      const kept = removed.get(chunk);
      removed.delete(chunk);
      return kept ?? this.#add(writer, chunk);
    });
    for (const [chunk, id] of removed) {
      const { text } = chunk;
      if (chunk instanceof StoredChunk) chunk.removedText = text;
      writer.write(this.#metadata, CHUNKED + id, '');
      this.growth -= text.length;
    }
    if (before instanceof StoredCell) this.#forget(before.reference);
    if (typeof after !== 'object') return after;
    const ids = old.ids.slice(0, head).concat(middle, old.ids.slice(old.ids.length - tail));
    const reference = `${CHUNKED}${after.count},${ids.join()}`;
    this.#remember(reference, { chunks, ids, count: after.count });
    return reference;
  }

  /** Stores a chunk under a new id, and returns the id. */
  #add(writer: Writer, chunk: Chunk): string {
    const id = writer.nextSeqno().toString(36);
    const { text } = chunk;
    writer.write(this.#metadata, CHUNKED + id, text);
    this.#register(id, chunk);
    this.growth += text.length;
    return id;
  }
}
