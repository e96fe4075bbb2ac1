// What a history must discard once no reader needs it: undo records, removal records and replaced stores, in the order
// of their sequence numbers. While a slow reader makes the queue long, its items are packed into the heap, where they
// take a fraction of the memory that they would as JavaScript objects.

import { codeOf } from './background-task.js';
import type { Store } from './store.js';
import { formatRemoval, type Records } from './versions.js';

/** How many items are packed together. */
const PACKED_ITEMS = 256;
/** Items are packed once a purge has had to leave this many. */
const MOST_UNPACKED = 4096;

/** A write's undo record, and if the write is a removal, its removal record. */
interface WriteItem {
  readonly seqno: number;
  /** The map and the key of a removal. */
  readonly records?: Records;
  readonly key?: string;
}

/** A `WriteItem` as it is packed. A map is given by its position in `Store.allRecords`. */
type PackedWrite = [seqno: number, records?: number, key?: string];

interface Item {
  /** The item can be discarded once no reader is at a lower sequence number. */
  readonly seqno: number;
  /** Roughly how much of the heap that frees. */
  readonly bytes: number;
  readonly store: Store;
  /**
   * What to discard: the records of one write; or those of the writes that are packed in the store's undo log, under
   * the negative of `seqno`; or the whole store.
   */
  readonly target: WriteItem | 'packed' | 'store';
}

function discardWrite({ undoLog }: Store, { seqno, records, key = '' }: WriteItem): void {
  undoLog.delete(seqno);
  // The removal record stays if its key has been written again.
  records?.compareAndSet(key, formatRemoval(seqno, key), undefined);
}

function discard({ seqno, store, target }: Item): void {
  if (target === 'store') return void store.destroy();
  if (target !== 'packed') return void discardWrite(store, target);
  const { allRecords, undoLog } = store;
  for (const [written, records, key] of JSON.parse(undoLog.get(-seqno) as string) as PackedWrite[]) {
    discardWrite(store, { seqno: written, records: records === undefined ? undefined : allRecords[records], key });
  }
  undoLog.delete(-seqno);
}

export class PurgeQueue {
  /** The sum of `bytes` over the items. */
  bytes = 0;
  #items: Item[] = [];
  /** The index of the first item that has not been discarded. */
  #start = 0;
  /** The items before this index have been packed, or cannot be. */
  #packedEnd = 0;

  get isEmpty(): boolean {
    return this.#start === this.#items.length;
  }

  add(seqno: number, bytes: number, store: Store, target: WriteItem | 'store'): void {
    this.#items.push({ seqno, bytes, store, target });
    this.bytes += bytes;
  }

  /** Discards the items up to the sequence number `horizon`. Returns false if it has stopped after `limit` writes. */
  discardUpTo(horizon: number, limit: number): boolean {
    const items = this.#items;
    let left = limit;
    for (; left > 0 && this.#start < items.length && items[this.#start].seqno <= horizon; this.#start++) {
      const item = items[this.#start];
      discard(item);
      this.bytes -= item.bytes;
      left -= item.target === 'packed' ? PACKED_ITEMS : 1;
    }
    // The queue is copied only once half of it has been discarded, which keeps the cost of each item constant.
    if (2 * this.#start >= items.length) {
      this.#items = items.slice(this.#start);
      this.#packedEnd = Math.max(0, this.#packedEnd - this.#start);
      this.#start = 0;
    }
    return left > 0;
  }

  /** Packs the items if there are many. Those for which the heap has no room stay as they are. */
  pack(): void {
    const items = this.#items;
    const start = Math.max(this.#start, this.#packedEnd);
    if (items.length - start < MOST_UNPACKED) return;
    const unpacked = items.splice(start);
    let next = 0;
    try {
      for (; next + PACKED_ITEMS <= unpacked.length; next += PACKED_ITEMS) {
        items.push(...packed(unpacked.slice(next, next + PACKED_ITEMS)));
      }
    } catch (error) {
      if (codeOf(error) !== 'ERR_HEAP_FULL') throw error;
    } finally {
      for (const item of unpacked.slice(next)) items.push(item);
      this.#packedEnd = items.length;
    }
  }

  /** Empties the queue, and destroys the replaced stores in it. */
  clear(): void {
    for (const item of this.#items.slice(this.#start)) if (item.target === 'store') discard(item);
    this.#items = [];
    this.#start = this.#packedEnd = this.bytes = 0;
  }
}

/** Writes the items to their store's undo log, and returns the one item that replaces them, or else the items. */
function packed(items: Item[]): Item[] {
  const { seqno, store } = items[items.length - 1];
  const isPackable = items.every((item) => item.store === store && item.target !== 'store');
  // Several items can have one sequence number, so an earlier group may have taken the key.
  if (!isPackable || store.undoLog.has(-seqno)) return items;
  const positions = new Map(store.allRecords.map((records, position) => [records, position]));
  const writes = items.map(({ target }): PackedWrite => {
    const { seqno, records, key } = target as WriteItem;
    return records ? [seqno, positions.get(records), key] : [seqno];
  });
  store.undoLog.set(-seqno, JSON.stringify(writes));
  return [{ seqno, bytes: items.reduce((sum, { bytes }) => sum + bytes, 0), store, target: 'packed' }];
}
