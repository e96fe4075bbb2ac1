// The committing thread's control of a database's rows. A `Committer` holds the lock that makes its thread the only
// writer. It stages and undoes commits for the engine, replaces the store, and frees what readers no longer need.

import type { MutexGuard } from '../../bindings/entrypoints/api.js';
import { BackgroundTask } from '../rows/background-task.js';
import type { Catalog } from '../rows/catalog.js';
import { Editor } from '../rows/editor.js';
import { HeapQuota } from '../rows/heap-quota.js';
import { History } from '../rows/history.js';
import { ReadView } from '../rows/read-view.js';
import type { Reader } from '../rows/reader.js';
import type { StoreSettings } from '../rows/settings.js';
import { Store } from '../rows/store.js';
import { nextSlice, runInSlices } from '../scheduling/slices.js';
import type { Steps } from '../scheduling/steps.js';
import { type Commit, prepareCommit, write } from '../transactions/commit.js';
import { Loader, type Misfit } from '../transactions/loader.js';
import { formatCommit } from '../transactions/record.js';
import type { References } from '../transactions/references.js';
import { Transaction } from '../transactions/transaction.js';
import { OvsdbError, toOvsdbError } from '../values/error.js';
import type { Schema } from '../values/schema.js';
import type { Log } from './log.js';

/** How long `claim` waits for the owner's mutex, which another thread may hold briefly in `Catalog.checkTerm`. */
const CLAIM_MS = 250;
/** How often unneeded undo records, and the reader slots of threads that have stopped, are removed. */
const CLEAN_UP_MS = 250;
/** A commit that inserts no row and adds fewer characters than this may fill the heap further: see `HeapQuota`. */
const SLIGHT_GROWTH = 1024;

export class Committer {
  readonly catalog: Catalog;
  readonly reader: Reader;
  readonly history: History;
  /** True if the last `purge` has stopped at its bound, so that another would discard more. */
  isPurgeBehind = false;
  /** The settings of the stores that `replace` creates. */
  settings: StoreSettings = {};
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

  /** Makes this thread the committing thread. Rejects if the owner's mutex is not free within `milliseconds`. */
  static async claim(reader: Reader, milliseconds = CLAIM_MS): Promise<Committer> {
    const { owner, term, name } = reader.catalog;
    const guard = await owner.lockAsync({ timeout: milliseconds }).catch((error) => {
      if (error.code !== 'ERR_LOCK_TIMEOUT') throw error;
      throw new OvsdbError('ovsdb error', `The database ${name} is already open in this heap. Use attachDatabase.`);
    });
    // An odd term here means that the previous committing thread stopped without closing the database.
    if (term.load() & 1) term.inc();
    return new Committer(reader, guard);
  }

  get schema(): Schema {
    return (this.#store as Store).schema;
  }

  /** Whether the current store was created with `settings`. One that was inherited may not have been. */
  get hasSettings(): boolean {
    return JSON.stringify(this.#store?.settings) === JSON.stringify(this.settings);
  }

  #cleanUp(): void {
    if (this.#sweeping.attempt(() => this.history.readers.sweep()) === 'closed') clearInterval(this.#cleanUpTimer);
    void this.#purgeInSlices();
  }

  async #purgeInSlices(): Promise<void> {
    for (this.purge(); this.isPurgeBehind; this.purge()) await nextSlice();
  }

  /** Takes over the rows that an earlier committing thread has left in the heap. Returns false if there are none. */
  inherit(): boolean {
    const id = this.catalog.current.load();
    if (id === 0) return false;
    this.#store = Store.open(this.catalog, id);
    this.history.adopt(this.#store);
    this.reader.share(this.#store);
    this.#destroyStores(id);
    return true;
  }

  /** Ends all reads and destroys every store, including any that an earlier committing thread has left. */
  clear(): void {
    this.history.abandon();
    this.#destroyStores(0);
  }

  #destroyStores(keptId: number): void {
    for (const id of this.catalog.stores.keys()) if (id !== keptId) Store.open(this.catalog, id).destroy();
  }

  /**
   * Creates a store, loads it with `fill`, and passes a view of it to `approve`. If both succeed, the new store becomes
   * the current one. Otherwise it is destroyed, and nothing has changed.
   */
  async replace(
    schema: Schema,
    fill: (loader: Loader) => void | Promise<void>,
    approve: (readView: ReadView) => Promise<void>,
  ): Promise<void> {
    const store = Store.create(this.catalog, this.history.nextSeqno(), schema, this.settings);
    try {
      const loader = new Loader(store, this.history);
      await fill(loader);
      await runInSlices(loader.finish());
      await approve(new ReadView(store, Number.POSITIVE_INFINITY));
    } catch (error) {
      store.destroy();
      throw error;
    }
    this.history.switchTo(store, this.#store);
    this.#store = store;
    this.reader.share(store);
    this.purge();
  }

  /** Copies the published rows into the loader's store, under that store's schema. The heap must hold both copies. */
  convertInto(loader: Loader, onMisfit?: (misfit: Misfit) => void): Promise<void> {
    return runInSlices(loader.convert(this.beginPublished().readView, this.#quota.checkCopying, onMisfit));
  }

  /** Starts a transaction that sees all commits, including those that are staged and not yet published. */
  begin(): Transaction {
    return new Transaction(new ReadView(this.#store as Store, this.history.stable));
  }

  /**
   * Starts a transaction that sees only published commits. Its read view is not pinned, so it is valid only until this
   * thread next commits.
   */
  beginPublished(): Transaction {
    return new Transaction(new ReadView(this.#store as Store, this.catalog.head.load()));
  }

  /**
   * Checks the transaction and writes its changes where readers cannot see them yet, or throws and changes nothing.
   * Returns `undefined` if the transaction changes no row and does not ask for durability. `log` is where the commit
   * will go. It is absent for a commit that is in the log already, to which the heap quota does not apply.
   */
  *stage(transaction: Transaction, log?: Log): Steps<Commit | undefined> {
    const { changes, comments, isDurable } = transaction;
    const references = changes.size > 0 ? yield* prepareCommit(transaction) : undefined;
    const isReplay = !log;
    let record: string | undefined;
    if (changes.size > 0) {
      if (log?.keepsEphemeral !== undefined) record = yield* formatCommit(changes, comments.join('\n'), log);
      try {
        yield* this.#write(transaction, references, isReplay);
      } catch (error) {
        if (toOvsdbError(error).error !== 'resources exhausted' || !this.history.hasPurgeItems) throw error;
        // Undo records may be taking up the room that the commit needs.
        this.#purging.attemptBlocking(() => this.history.purge(true));
        yield* this.#write(transaction, references, isReplay);
      }
    }
    if (changes.size === 0 && !isDurable) return undefined;
    return { changes, record, isDurable, seqno: this.history.stable, id: undefined, hasSuccessor: false };
  }

  *#write(transaction: Transaction, references: References | undefined, isReplay: boolean): Steps {
    const { history } = this;
    history.finishUndoing();
    const editor = new Editor(this.#store as Store, history);
    try {
      this.#quota.begin();
      yield* write(transaction, references, editor, isReplay ? undefined : this.#quota.checkStaging);
      if (editor.growth > 0 && !isReplay) this.#quota.checkGrowth(!editor.hasInserted && editor.growth < SLIGHT_GROWTH);
    } catch (error) {
      history.undo(history.stable);
      throw error;
    }
    history.seal();
  }

  /** Undoes every staged commit that has not been published. */
  unstage(): void {
    this.history.undo(this.catalog.head.load());
    this.endBatch();
  }

  /** Publishes whatever is still staged, and discards the undo records that no reader needs. */
  endBatch(): void {
    this.history.publishAll();
    this.purge();
  }

  /**
   * Discards a bounded number of the undo records that no reader needs. It never throws: after a failure, `#cleanUp`
   * tries again.
   */
  purge(): void {
    this.isPurgeBehind = false;
    if (!this.history.hasPurgeItems) return;
    this.#purging.attempt(() => {
      this.isPurgeBehind = this.history.purge();
    });
  }

  /** Starts this thread's term, which tells other threads that they can send transactions. */
  open(): void {
    this.catalog.term.inc();
  }

  /** Ends the term and releases the owner's mutex. With `keepsRows`, the rows stay for the next committing thread. */
  close(keepsRows = false): void {
    clearInterval(this.#cleanUpTimer);
    const { term } = this.catalog;
    if (term.load() & 1) term.inc();
    if (!keepsRows) this.clear();
    this.reader.share(undefined);
    this.#guard.unlock();
  }
}
