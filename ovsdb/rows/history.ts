// The writing side of the multi-version scheme that versions.ts describes. The committing thread uses it to stage
// writes where readers cannot see them yet, to publish or undo them, and to purge undo records that no reader needs.

import { codeOf } from './background-task.js';
import type { Catalog } from './catalog.js';
import { CHUNKED } from './chunk-store.js';
import { PurgeQueue } from './purge-queue.js';
import type { Reader } from './reader.js';
import { ReaderRegistry } from './reader-registry.js';
import type { Store } from './store.js';
import {
  formatRemoval,
  formatSeqno,
  isRemoval,
  type Records,
  seqnoForWrite,
  seqnoOf,
  type Writer,
} from './versions.js';

/** Roughly how many bytes a map entry costs beyond its text, in the heap and in this thread's bookkeeping. */
export const ENTRY_BYTES = 64;
/** Undo records may take this share of the heap for as long as readers need them, and more only for `GRACE_MS`. */
const READERS_SHARE = 1 / 8;
const GRACE_MS = 5000;
/** The most writes whose old records one purge discards, unless a commit is waiting for the room. */
const PURGED_AT_ONCE = 2048;

/** A staged write, with what is needed to undo it. */
interface Write {
  readonly seqno: number;
  readonly records: Records;
  readonly key: string;
  readonly previous: string | undefined;
}

/**
 * The writes to the current store, from staging to purging. Three sequence numbers divide the writes. Those up to the
 * catalog's `head` are published, those up to `stable` belong to complete commits, and `#last` is the highest number in
 * use. The history is in one of these states:
 *
 * - No store: nothing may be written. This is the first state, and `abandon` returns to it from any other. `switchTo`
 *   and `adopt` lead to "published".
 * - Published: readers can see every write. `write` leads to "writing".
 * - Writing: a commit is partly written, after `stable`. `seal` leads to "staged", and `undo` to "undo pending".
 * - Staged: complete commits lie between the head and `stable`. `write` starts another commit, `publish` shows readers
 *   some of them, `publishAll` leads to "published", and `undo` to "undo pending".
 * - Undo pending: the writes after `stable` are unwanted but still in the store, and nothing may be written.
 *   `finishUndoing` leads back to "staged" or "published". `undo` calls it at once, so this state lasts only if that
 *   call fails. Complete commits can still be published meanwhile.
 *
 * Only "undo pending" has a variable, `#isUndoPending`, since no method needs to tell the other states apart.
 */
export class History implements Writer {
  readonly readers: ReaderRegistry;
  /** The sequence number at which a read sees every complete commit, whether staged or published. */
  stable: number;
  /** A running total of the characters written to the heap, undo records and `ENTRY_BYTES` included. It never falls. */
  written = 0;
  readonly #catalog: Catalog;
  readonly #reader: Reader;
  readonly #readersShareBytes: number;
  #store!: Store;
  /** The highest sequence number that has been used. */
  #last: number;
  /** The writes that can still be undone, oldest first. */
  #staged: Write[] = [];
  /** True while the writes after `stable` are still to be undone, usually because the heap had no room to undo them. */
  #isUndoPending = false;
  readonly #purgeQueue = new PurgeQueue();
  /** The pin that was last found to keep more than the readers' share of the heap, and when that was first seen. */
  #laggingReader: { pin: number; since: number } | undefined;

  /** `reader` is the committing thread's own reader. */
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

  /** Roughly how much of the heap is taken by old records that have not been purged. */
  get heldBytes(): number {
    return this.#purgeQueue.bytes;
  }

  /**
   * Stages one write; empty `contents` remove the key. The replaced record goes into the undo log first, because a
   * reader looks for it there as soon as it can see the new record.
   */
  write(records: Records, key: string, contents: string, latest?: string | null): void {
    const previous = latest === undefined ? records.get(key) : (latest ?? undefined);
    const seqno = seqnoForWrite(this.#last, previous !== undefined);
    const record = contents ? formatSeqno(seqno) + contents : formatRemoval(seqno, key);
    this.#last = seqno;
    if (previous !== undefined) {
      this.#store.undoLog.set(seqno, previous);
      const bytes = previous.length + ENTRY_BYTES + (contents ? 0 : 2 * key.length + record.length + ENTRY_BYTES);
      this.#purgeQueue.add(seqno, bytes, this.#store, contents ? { seqno } : { seqno, records, key });
    } else if (!contents) {
      return;
    }
    try {
      records.set(key, record);
    } catch (error) {
      this.#store.undoLog.delete(seqno);
      throw error;
    }
    this.#staged.push({ seqno, records, key, previous });
    this.written += key.length + record.length + (previous?.length ?? 0) + ENTRY_BYTES;
  }

  /** Marks the writes so far as a complete commit, and returns the commit's sequence number. */
  seal(): number {
    this.stable = this.#last;
    return this.stable;
  }

  /** Makes all commits up to `seqno` visible to readers. */
  publish(seqno: number): void {
    this.#catalog.head.store(seqno);
  }

  /** Publishes all complete commits, after which they cannot be undone. */
  publishAll(): void {
    this.publish(this.stable);
    this.#staged = this.#isUndoPending ? this.#staged.filter(({ seqno }) => seqno > this.stable) : [];
  }

  /** Undoes all writes after `seqno`. It never throws: what cannot be undone now is left for `finishUndoing`. */
  undo(seqno: number): void {
    this.stable = seqno;
    this.#isUndoPending = true;
    try {
      this.finishUndoing();
    } catch {
      // Every error is ignored, since the caller is already handling another. Reads at `stable` stay correct, and the
      // next commit calls `finishUndoing` again, and fails with the error if it persists.
    }
  }

  /** Completes a pending undo, or throws. It must succeed before anything more is written. */
  finishUndoing(): void {
    if (!this.#isUndoPending) return;
    const staged = this.#staged;
    const kept = staged.findLastIndex(({ seqno }) => seqno <= this.stable) + 1;
    // New keys are deleted first, since that needs no room in the heap and frees some.
    for (const { records, key, previous } of staged.slice(kept)) if (previous === undefined) records.delete(key);
    for (; staged.length > kept; staged.pop()) {
      const { seqno, records, key, previous } = staged[staged.length - 1];
      try {
        this.#restore(records, key, previous);
      } catch (error) {
        if (codeOf(error) !== 'ERR_HEAP_FULL') throw error;
        // There is no room for the old record beside the new one, so the new one is first shrunk to a removal record.
        // That has the same sequence number, and so leads readers to the same undo record.
        records.set(key, formatRemoval(seqno, key));
        this.#restore(records, key, previous);
      }
      this.#store.undoLog.delete(seqno);
    }
    this.#isUndoPending = false;
    this.seal();
  }

  /**
   * Puts an earlier record back. A removal record is queued for purging again, since its first purge may have passed.
   */
  #restore(records: Records, key: string, record: string | undefined): void {
    if (record === undefined) records.delete(key);
    else records.set(key, record);
    if (record !== undefined && isRemoval(record)) {
      this.#purgeQueue.add(this.#last, ENTRY_BYTES, this.#store, { seqno: seqnoOf(record), records, key });
    }
  }

  /** Makes `store` the one that new reads use. `old` is destroyed once no reader needs it. */
  switchTo(store: Store, old: Store | undefined): void {
    this.#store = store;
    this.#staged = [];
    this.#isUndoPending = false;
    this.#last++;
    this.#catalog.current.store(store.id);
    this.publish(this.seal());
    // The old store counts as more than the readers' share, so a reader can keep it only for the grace period.
    if (old) this.#purgeQueue.add(this.stable, this.#readersShareBytes + 1, old, 'store');
  }

  /** Takes over the store of a committing thread that has stopped, and undoes the writes that it had not published. */
  adopt(store: Store): void {
    const { undoLog } = store;
    this.#store = store;
    const seqnos = [...undoLog.keys()].sort((a, b) => a - b);
    const toRestore: [Records, string, string][] = [];
    this.#last = Math.max(this.#last, seqnos.at(-1) ?? 0);
    for (const records of store.allRecords) {
      for (const [key, record] of records) {
        // Chunk ids are drawn from the sequence numbers too. A loaded chunk's record has the sequence number 0, so only
        // its key shows which number it has used.
        const id =
          records === store.metadata && key.startsWith(CHUNKED) ? Number.parseInt(key.slice(CHUNKED.length), 36) : 0;
        this.#last = Math.max(this.#last, seqnoOf(record), id);
        if (seqnoOf(record) > this.stable || isRemoval(record)) toRestore.push([records, key, record]);
      }
    }
    // The negative keys are the earlier thread's packed items. They are deleted unread, since this has found the same.
    for (const seqno of seqnos) this.#purgeQueue.add(seqno, ENTRY_BYTES, store, { seqno });
    for (const [records, key, latest] of toRestore) {
      let record: string | undefined = latest;
      while (record !== undefined && seqnoOf(record) > this.stable) record = undoLog.get(seqnoOf(record));
      this.#restore(records, key, record);
    }
    this.switchTo(store, undefined);
  }

  get hasPurgeItems(): boolean {
    return !this.#purgeQueue.isEmpty;
  }

  /**
   * Discards what no reader needs. If what remains exceeds the readers' share of the heap, the oldest reader loses its
   * read view: after `GRACE_MS`, or at once with `needsRoom`. Returns true if it has stopped at `PURGED_AT_ONCE`.
   */
  purge(needsRoom = false): boolean {
    const { head, purgeHorizon } = this.#catalog;
    const published = head.load();
    if (needsRoom) this.readers.sweep();
    for (;;) {
      const oldest = this.readers.oldestPin;
      const horizon = Math.min(published, oldest);
      // The purge horizon is raised first, so that a reader can detect what it has lost.
      if (horizon > purgeHorizon.load()) purgeHorizon.store(horizon);
      if (!this.#purgeQueue.discardUpTo(horizon, needsRoom ? Number.POSITIVE_INFINITY : PURGED_AT_ONCE)) return true;
      if (this.heldBytes <= this.#readersShareBytes || oldest >= published) break;
      if (this.#laggingReader?.pin !== oldest) this.#laggingReader = { pin: oldest, since: performance.now() };
      if (!needsRoom && performance.now() - this.#laggingReader.since < GRACE_MS) break;
      purgeHorizon.store(oldest + 1);
      this.#reader.repin();
    }
    if (!needsRoom) this.#purgeQueue.pack();
    return false;
  }

  /** Invalidates all read views, and leaves the database without a current store. */
  abandon(): void {
    const { current, purgeHorizon } = this.#catalog;
    current.store(0);
    this.#last++;
    purgeHorizon.store(this.seal());
    this.publish(this.stable);
    this.#purgeQueue.clear();
  }
}
