// The committing thread's side of versions.ts: it stages writes where no reader looks yet, publishes or undoes them,
// and purges undo records once no reader needs them.

import { codeOf } from './background-task.js';
import type { Catalog } from './catalog.js';
import type { Reader } from './reader.js';
import { ReaderRegistry } from './reader-registry.js';
import { CHUNKED, isChunked, type Store } from './store.js';
import {
  formatRemoval,
  formatSeqno,
  isRemoval,
  type Records,
  seqnoForWrite,
  seqnoOf,
  type UndoLog,
  type Writer,
} from './versions.js';

/** About what an entry costs beyond its text, in the heap and here. */
export const ENTRY_BYTES = 64;
/** Readers may keep this share of the heap for as long as they like, and more for `GRACE_MS`. */
const READERS_SHARE = 1 / 8;
const GRACE_MS = 5000;
/** How much of a long undo log goes in one call, beyond what was added since the last. */
const PURGED_AT_ONCE = 4096;

interface Write {
  readonly seqno: number;
  readonly records: Records;
  readonly key: string;
  readonly previous: string | undefined;
}

/** What can go once every reader has reached its sequence number. */
interface PurgeItem {
  readonly seqno: number;
  readonly bytes: number;
  readonly undoLog?: UndoLog;
  readonly removal?: { records: Records; key: string; record: string };
  readonly store?: Store;
}

export class History implements Writer {
  readonly readers: ReaderRegistry;
  /** The sequence number at which the store reads as its commits, staged or published, have left it. */
  stable: number;
  /** Characters that have gone into the heap, ever. */
  written = 0;
  readonly #catalog: Catalog;
  readonly #reader: Reader;
  readonly #readersShareBytes: number;
  #undoLog!: UndoLog;
  #last: number;
  #staged: Write[] = [];
  /** Whether writes after `stable` are still to be undone, because the heap had no room for that. */
  #isUndoPending = false;
  #purgeQueue: PurgeItem[] = [];
  #purgeStart = 0;
  #addedSincePurge = 0;
  #heldBytes = 0;
  /** The pin that holds too much. */
  #laggingReader: { pin: number; since: number } | undefined;

  /** `reader` is this thread's. */
  constructor(reader: Reader) {
    const { catalog } = reader;
    this.#reader = reader;
    this.#catalog = catalog;
    this.readers = new ReaderRegistry(catalog);
    this.#readersShareBytes = catalog.heap.stats().maxBytes * READERS_SHARE;
    this.stable = catalog.head.load();
    this.#last = Math.max(this.stable, ...catalog.stores.keys());
  }

  nextSeqno(): number {
    return ++this.#last;
  }

  #queueForPurge(item: PurgeItem): void {
    this.#purgeQueue.push(item);
    this.#heldBytes += item.bytes;
    this.#addedSincePurge++;
  }

  /** Readers look for the previous record as soon as they can see the new one, so it goes in first. */
  write(records: Records, key: string, contents: string): void {
    const previous = records.get(key);
    const seqno = seqnoForWrite(this.#last, previous !== undefined);
    const record = contents ? formatSeqno(seqno) + contents : formatRemoval(seqno, key);
    this.#last = seqno;
    if (previous !== undefined) {
      this.#undoLog.set(seqno, previous);
      const removal = contents ? undefined : { records, key, record };
      this.#queueForPurge({ seqno, bytes: previous.length + ENTRY_BYTES, undoLog: this.#undoLog, removal });
    } else if (!contents) {
      return;
    }
    try {
      records.set(key, record);
    } catch (error) {
      this.#undoLog.delete(seqno);
      throw error;
    }
    this.#staged.push({ seqno, records, key, previous });
    this.written += key.length + record.length + (previous?.length ?? 0) + ENTRY_BYTES;
  }

  /** Ends a commit's writes, and returns its sequence number. */
  seal(): number {
    this.stable = this.#last;
    return this.stable;
  }

  /** Shows readers all commits up to that sequence number. */
  publish(seqno: number): void {
    this.#catalog.head.store(seqno);
  }

  /** Publishes all that is sealed, and forgets how to undo it. */
  publishAll(): void {
    this.publish(this.stable);
    this.#staged = this.#isUndoPending ? this.#staged.filter(({ seqno }) => seqno > this.stable) : [];
  }

  /** Undoes all writes after that sequence number. */
  undo(seqno: number): void {
    this.stable = seqno;
    this.#isUndoPending = true;
    try {
      this.finishUndoing();
    } catch {
      // Reads at `stable` are right meanwhile, and the next commit tries again.
    }
  }

  /** Must succeed before anything more is written. */
  finishUndoing(): void {
    if (!this.#isUndoPending) return;
    const staged = this.#staged;
    const kept = staged.findLastIndex(({ seqno }) => seqno <= this.stable) + 1;
    // First what needs no room, and makes some.
    for (const { records, key, previous } of staged.slice(kept)) if (previous === undefined) records.delete(key);
    for (; staged.length > kept; staged.pop()) {
      const { seqno, records, key, previous } = staged[staged.length - 1];
      try {
        this.#restore(records, key, previous);
      } catch (error) {
        if (codeOf(error) !== 'ERR_HEAP_FULL') throw error;
        // A removal with the same sequence number sends readers to the same undo record, and frees the room of the
        // write.
        records.set(key, formatRemoval(seqno, key));
        this.#restore(records, key, previous);
      }
      this.#undoLog.delete(seqno);
    }
    this.#isUndoPending = false;
    this.seal();
  }

  #restore(records: Records, key: string, record: string | undefined): void {
    if (record === undefined) records.delete(key);
    else records.set(key, record);
    if (record !== undefined && isRemoval(record)) {
      this.#queueForPurge({ seqno: this.#last, bytes: ENTRY_BYTES, removal: { records, key, record } });
    }
  }

  /** Makes this the store that readers get. The one before it goes when they have left it. */
  switchTo(store: Store, old: Store | undefined): void {
    this.#undoLog = store.undoLog;
    this.#staged = [];
    this.#isUndoPending = false;
    this.#last++;
    this.#catalog.current.store(store.id);
    this.publish(this.seal());
    if (old) this.#queueForPurge({ seqno: this.stable, bytes: this.#readersShareBytes + 1, store: old });
  }

  /** Takes over the store of a committing thread that has stopped, without what that one had only staged. */
  adopt(store: Store): void {
    const { undoLog } = store;
    const seqnos = [...undoLog.keys()].sort((a, b) => a - b);
    const toRestore: [Records, string, string][] = [];
    this.#last = Math.max(this.#last, seqnos.at(-1) ?? 0);
    for (const records of store.allRecords) {
      for (const [key, record] of records) {
        // A loaded chunk has an id, and no sequence number.
        const id = records === store.metadata && isChunked(key) ? Number.parseInt(key.slice(CHUNKED.length), 36) : 0;
        this.#last = Math.max(this.#last, seqnoOf(record), id);
        if (seqnoOf(record) > this.stable || isRemoval(record)) toRestore.push([records, key, record]);
      }
    }
    for (const seqno of seqnos) this.#queueForPurge({ seqno, bytes: ENTRY_BYTES, undoLog });
    for (const [records, key, latest] of toRestore) {
      let record: string | undefined = latest;
      while (record !== undefined && seqnoOf(record) > this.stable) record = undoLog.get(seqnoOf(record));
      this.#restore(records, key, record);
    }
    this.switchTo(store, undefined);
  }

  get hasPurgeItems(): boolean {
    return this.#purgeStart < this.#purgeQueue.length;
  }

  /**
   * Discards what no reader needs. The oldest reader, if too much is held, loses its read view: after a while, or now
   * with `needsRoom`.
   */
  purge(needsRoom = false): void {
    if (!this.hasPurgeItems) return;
    const head = this.#catalog.head.load();
    if (needsRoom) this.readers.sweep();
    for (;;) {
      const oldest = this.readers.oldestPin;
      this.#purgeUpTo(Math.min(head, oldest), needsRoom);
      if (this.#heldBytes <= this.#readersShareBytes || oldest >= head) break;
      if (this.#laggingReader?.pin !== oldest) this.#laggingReader = { pin: oldest, since: performance.now() };
      if (!needsRoom && performance.now() - this.#laggingReader.since < GRACE_MS) break;
      this.#catalog.purgeHorizon.store(oldest + 1);
      this.#reader.repin();
    }
  }

  #purgeUpTo(horizon: number, isUnlimited: boolean): void {
    const { purgeHorizon } = this.#catalog;
    const all = this.#purgeQueue;
    const end = isUnlimited
      ? all.length
      : Math.min(all.length, this.#purgeStart + this.#addedSincePurge + PURGED_AT_ONCE);
    this.#addedSincePurge = 0;
    if (horizon > purgeHorizon.load()) purgeHorizon.store(horizon);
    for (; this.#purgeStart < end && all[this.#purgeStart].seqno <= horizon; this.#purgeStart++) {
      const { seqno, bytes, undoLog, removal, store } = all[this.#purgeStart];
      undoLog?.delete(seqno);
      removal?.records.compareAndSet(removal.key, removal.record, undefined);
      store?.destroy();
      this.#heldBytes -= bytes;
    }
    if (2 * this.#purgeStart < all.length) return;
    this.#purgeQueue = all.slice(this.#purgeStart);
    this.#purgeStart = 0;
  }

  /** Ends all reads, and leaves the database without a store. */
  abandon(): void {
    const { current, purgeHorizon } = this.#catalog;
    current.store(0);
    this.#last++;
    purgeHorizon.store(this.seal());
    this.publish(this.stable);
    for (const { store } of this.#purgeQueue.slice(this.#purgeStart)) store?.destroy();
    this.#purgeQueue = [];
    this.#purgeStart = this.#heldBytes = 0;
  }
}
