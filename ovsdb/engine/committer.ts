// A database's rows, as the committing thread owns and changes them.

import type { MutexGuard } from '../../bindings/entrypoints/api.js';
import { BackgroundTask } from '../rows/background-task.js';
import type { Catalog } from '../rows/catalog.js';
import { Editor } from '../rows/editor.js';
import { HeapQuota } from '../rows/heap-quota.js';
import { History } from '../rows/history.js';
import { ReadView } from '../rows/read-view.js';
import type { Reader } from '../rows/reader.js';
import { Store } from '../rows/store.js';
import { type Commit, prepareCommit, write } from '../transactions/commit.js';
import { Loader } from '../transactions/loader.js';
import type { References } from '../transactions/references.js';
import { Transaction } from '../transactions/transaction.js';
import { OvsdbError, toOvsdbError } from '../values/error.js';
import type { Schema } from '../values/schema.js';

/** Another thread may hold the owner's mutex for a moment, to see whether there is an owner. */
const CLAIM_MS = 250;
/** How soon undo records go after their last reader, and the reader slots of threads that have stopped. */
const CLEAN_UP_MS = 250;
const SLIGHT_GROWTH = 1024;

export class Committer {
  readonly catalog: Catalog;
  readonly reader: Reader;
  readonly history: History;
  readonly #guard: MutexGuard;
  readonly #quota: HeapQuota;
  readonly #cleanUpTimer: ReturnType<typeof setInterval>;
  readonly #sweeping: BackgroundTask;
  readonly #purging: BackgroundTask;
  #store: Store | undefined;

  private constructor(reader: Reader, guard: MutexGuard) {
    this.catalog = reader.catalog;
    this.reader = reader;
    this.#guard = guard;
    this.history = new History(reader);
    this.#quota = new HeapQuota(this.catalog.heap, this.history);
    const { heap, name } = this.catalog;
    this.#sweeping = new BackgroundTask(heap, `the database ${name}: clearing up after threads that have gone`);
    this.#purging = new BackgroundTask(heap, `the database ${name}: discarding old versions of rows`);
    this.#cleanUpTimer = setInterval(() => this.#cleanUp(), CLEAN_UP_MS);
    this.#cleanUpTimer.unref?.();
  }

  /** Makes this thread the one that commits. */
  static async claim(reader: Reader, milliseconds = CLAIM_MS): Promise<Committer> {
    const { owner, term, name } = reader.catalog;
    const guard = await owner.lockAsync({ timeout: milliseconds }).catch((error) => {
      if (error.code !== 'ERR_LOCK_TIMEOUT') throw error;
      throw new OvsdbError('ovsdb error', `The database ${name} is already open in this heap. Use attachDatabase.`);
    });
    if (term.load() & 1) term.inc();
    return new Committer(reader, guard);
  }

  get schema(): Schema {
    return (this.#store as Store).schema;
  }

  #cleanUp(): void {
    if (this.#sweeping.attempt(() => this.history.readers.sweep()) === 'closed') clearInterval(this.#cleanUpTimer);
    this.#purge(false);
  }

  /** Takes over the rows of a committing thread that has stopped, if there are any. */
  inherit(): boolean {
    const id = this.catalog.current.load();
    if (id === 0) return false;
    this.#store = Store.open(this.catalog, id);
    this.history.adopt(this.#store);
    this.reader.share(this.#store);
    this.#destroyStores(id);
    return true;
  }

  /** Drops whatever an earlier committing thread has left. */
  clear(): void {
    this.history.abandon();
    this.#destroyStores(0);
  }

  #destroyStores(keptId: number): void {
    for (const id of this.catalog.stores.keys()) if (id !== keptId) Store.open(this.catalog, id).destroy();
  }

  /** Loads a new store, and gives it to readers if `approve` succeeds too. */
  async replace(
    schema: Schema,
    fill: (loader: Loader) => void | Promise<void>,
    approve: (readView: ReadView) => Promise<void>,
  ): Promise<void> {
    const store = Store.create(this.catalog, this.history.nextSeqno(), schema);
    try {
      const loader = new Loader(store, this.history);
      await fill(loader);
      loader.finish();
      await approve(new ReadView(store, Number.POSITIVE_INFINITY));
    } catch (error) {
      store.destroy();
      throw error;
    }
    this.history.switchTo(store, this.#store);
    this.#store = store;
    this.reader.share(store);
    this.#purge(false);
  }

  /** The heap holds both copies meanwhile. */
  convertInto(loader: Loader): void {
    loader.convert(this.beginPublished().readView, this.#quota.checkCopying);
  }

  /** On top of all that is staged. */
  begin(): Transaction {
    return new Transaction(new ReadView(this.#store as Store, this.history.stable));
  }

  /** Good until this thread next commits. */
  beginPublished(): Transaction {
    return new Transaction(new ReadView(this.#store as Store, this.catalog.head.load()));
  }

  /** Checks the transaction and writes it beyond the head, or throws and changes nothing. Undefined if it is empty. */
  stage(transaction: Transaction, isReplay = false): Commit | undefined {
    const { changes, comments, isDurable } = transaction;
    const references = changes.size > 0 ? prepareCommit(transaction) : undefined;
    if (references && changes.size > 0) {
      try {
        this.#write(transaction, references, isReplay);
      } catch (error) {
        if (toOvsdbError(error).error !== 'resources exhausted' || !this.history.hasPurgeItems) throw error;
        this.#purge(true);
        this.#write(transaction, references, isReplay);
      }
    }
    if (changes.size === 0 && !isDurable) return undefined;
    return { changes, comment: comments.join('\n'), isDurable, seqno: this.history.stable };
  }

  #write(transaction: Transaction, references: References, isReplay: boolean): void {
    const { history } = this;
    history.finishUndoing();
    const editor = new Editor(this.#store as Store, history);
    try {
      this.#quota.begin();
      write(transaction, references, editor, isReplay ? undefined : this.#quota.checkStaging);
      if (editor.growth > 0 && !isReplay) this.#quota.checkGrowth(!editor.hasInserted && editor.growth < SLIGHT_GROWTH);
    } catch (error) {
      history.undo(history.stable);
      throw error;
    }
    history.seal();
  }

  /** Undoes all that is staged. */
  unstage(): void {
    this.history.undo(this.catalog.head.load());
    this.endBatch();
  }

  endBatch(): void {
    this.history.publishAll();
    this.#purge(false);
  }

  /**
   * If this fails, `#cleanUp` tries again. With `needsRoom`, a commit needs the room, and fails by itself without it.
   */
  #purge(needsRoom: boolean): void {
    if (needsRoom) this.#purging.attemptBlocking(() => this.history.purge(true));
    else if (this.history.hasPurgeItems) this.#purging.attempt(() => this.history.purge());
  }

  /** Tells other threads that they can transact. */
  open(): void {
    this.catalog.term.inc();
  }

  /** With `keepsRows`, leaves them for the next owner. */
  close(keepsRows = false): void {
    clearInterval(this.#cleanUpTimer);
    const { term } = this.catalog;
    if (term.load() & 1) term.inc();
    if (!keepsRows) this.clear();
    this.reader.share(undefined);
    this.#guard.unlock();
  }
}
