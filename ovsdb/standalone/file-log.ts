// The log of a standalone database, which is a file. Commits are appended to the file. A compaction replaces it with a
// new file that has a dump of all the rows, followed by the commits that were made during the dump.

import { ftruncateSync, writeSync } from 'node:fs';
import type { FileHandle } from 'node:fs/promises';
import { isOutOfDescriptors } from '../../bindings/native/shortage.js';
import type { Engine } from '../engine/engine.js';
import type { Log } from '../engine/log.js';
import { Pool } from '../reads/pool.js';
import type { ReadView } from '../rows/read-view.js';
import type { Commit } from '../transactions/commit.js';
import { OvsdbError } from '../values/error.js';
import { markAsCommit } from './damage.js';
import type { Extent } from './database-reader.js';
import { frame } from './file-format.js';
import type { OpenFile, Syncer } from './syncer.js';
import { TempFile } from './temp-file.js';

/**
 * A commit starts a compaction if the file has at least `LEAST_COMMITS` commits, and either
 * - it has `LEAST_BYTES` and has doubled in size since the last compaction, or
 * - a day has passed since the last compaction, or since the file was opened.
 */
const LEAST_COMMITS = 100;
const LEAST_BYTES = 10 * 2 ** 20;
const DAY_MS = 86_400_000;
/** How long automatic compaction pauses after a failure, and after one for lack of a descriptor. */
const [RETRY_MS, SHORTAGE_RETRY_MS] = [60_000, 1000];
/** The pause after a failed repair starts at the first of these, and doubles up to the second. */
const [LEAST_REPAIR_PAUSE_MS, MOST_REPAIR_PAUSE_MS] = [100, 2000];
/** Commits wait during a compaction's last copy, so it first tries to get what is left to copy down to this size. */
const LAST_COPY_BYTES = 2 ** 18;
/** Limits the copies before that last copy, in case commits arrive as fast as they are copied. */
const MOST_COPY_ROUNDS = 8;
/** Only a larger file is dumped on worker threads. A smaller file takes less time to dump than a thread to start. */
const THREADED_BYTES = 2 ** 20;

/**
 * Appends commits to a database's file, and compacts the file. A compaction goes through these states:
 * - Idle: `#compaction` is undefined. A call of `compact`, or a commit that finds a compaction due, starts one.
 * - Dumping: between two batches, the compaction takes a read view and notes the file's size. It then writes the schema
 *   and that view's rows to a temporary file, while commits go on.
 * - Copying: it copies the records that have been appended since to the temporary file, while commits still go on. It
 *   repeats that until little is left, or `MOST_COPY_ROUNDS` times.
 * - Switching: in an exclusive task, so that commits wait, it copies the rest, and renames the temporary file over the
 *   database's file.
 * - Syncing: it syncs the folder to make the rename durable, while commits go to the new file. Then it is idle again.
 *
 * An error before the rename removes the temporary file, and leaves the database's file as it was. Closing or
 * converting the database cancels a compaction in the same way. Calls of `compact` during a compaction share one
 * further compaction, `#nextCompaction`, which starts when the first has ended.
 *
 * While the file is suspect (see syncer.ts), nothing is appended to it, and a compaction that started earlier is
 * canceled, since it would copy suspect records. A repair is a compaction that starts later, and so has nothing to
 * copy. Commits wait for the first attempt at a repair. If that fails, so do they, until a later attempt succeeds.
 */
export class FileLog implements Log {
  readonly keepsEphemeral = false;
  readonly #engine: Engine;
  readonly #file: OpenFile;
  readonly #syncer: Syncer;
  /** Why the last append failed, if it did. */
  #appendFault: string | undefined;
  /** Where the last successfully appended record ends, and so where the next is written. */
  #size: number;
  /** The size of the schema and the dump that the last compaction wrote. */
  #compactedSize: number;
  /** The number of commits since the last compaction. */
  #commits: number;
  #compactedAt = performance.now();
  #retryAt = 0;
  /** True while the file may have bytes beyond `#size`, from an append that is under way or has failed. */
  #hasTail = false;
  /** True from when the file becomes suspect until an attempt to repair it has ended with a sound file. */
  #isRepairing = false;
  #repairTimer: NodeJS.Timeout | undefined;
  #compaction: Promise<void> | undefined;
  #nextCompaction: Promise<void> | undefined;

  constructor(engine: Engine, file: OpenFile, syncer: Syncer, { end, compacted, commits }: Extent) {
    this.#engine = engine;
    this.#file = file;
    this.#size = end;
    this.#compactedSize = compacted;
    this.#commits = commits;
    this.#syncer = syncer;
    syncer.onSuspect = () => this.#startRepair();
    if (syncer.suspicion) this.#startRepair();
  }

  get fault(): string | undefined {
    const { suspicion } = this.#syncer;
    return suspicion ? `I/O error: ${this.#file.path} must be rewritten, because ${suspicion}` : this.#appendFault;
  }

  /** Logs without throwing. Work in the background may end after this thread has detached from the logger's heap. */
  #log(level: 'err' | 'warn' | 'info', message: string): void {
    try {
      this.#file.log[level](message);
    } catch (error) {
      if ((error as { code?: string }).code !== 'ERR_CLOSED') throw error;
    }
  }

  #truncateTail(): void {
    if (this.#hasTail) ftruncateSync(this.#file.handle.fd, this.#size);
    this.#hasTail = false;
  }

  /** Reports a failed write or sync, removes whatever it has left in the file, and throws an "I/O error". */
  #failAppend(cause: unknown): never {
    const message = `${this.#file.path}: ${(cause as Error).message}`;
    this.#appendFault = `I/O error: ${message}`;
    this.#log('err', message);
    try {
      this.#truncateTail();
    } catch {
      // The caller needs the original error. `#hasTail` stays set, so the next append truncates before it writes.
    }
    throw new OvsdbError('I/O error', message, undefined, { cause });
  }

  /** Writes the commits with blocking writes. Returns a promise only if a commit is durable, and so needs a sync. */
  append(commits: readonly Commit[]): Promise<void> | undefined {
    let text = '';
    for (const { record: json } of commits) {
      if (json) text += frame(text === '' && this.#size === this.#compactedSize ? markAsCommit(json) : json);
    }
    const bytes = Buffer.from(text);
    try {
      this.#syncer.check();
      this.#truncateTail();
      this.#hasTail = true;
      for (let done = 0; done < bytes.length; ) {
        done += writeSync(this.#file.handle.fd, bytes, done, bytes.length - done, this.#size + done);
      }
    } catch (error) {
      this.#failAppend(error);
    }
    if (!commits.some(({ isDurable }) => isDurable)) return void this.#finishAppend(bytes.length, commits.length);
    return this.#syncer.sync().then(
      () => this.#finishAppend(bytes.length, commits.length),
      (error) => this.#failAppend(error),
    );
  }

  /** Counts a successful append as part of the file, and starts a compaction in the background if one is due. */
  #finishAppend(bytes: number, commits: number): void {
    this.#hasTail = false;
    if (bytes > 0) this.#appendFault = undefined;
    this.#size += bytes;
    this.#commits += commits;
    if (this.#commits < LEAST_COMMITS || this.#compaction) return;
    const now = performance.now();
    const hasGrown = this.#size >= Math.max(LEAST_BYTES, 2 * this.#compactedSize);
    if (now < this.#retryAt || !(hasGrown || now > this.#compactedAt + DAY_MS)) return;
    this.compact().catch((error) => {
      this.#retryAt = performance.now() + (isOutOfDescriptors(error) ? SHORTAGE_RETRY_MS : RETRY_MS);
      if (!this.#engine.isClosed) this.#log('warn', `${this.#file.path} was not compacted: ${error.message}`);
    });
  }

  /** Starts to replace a suspect file. Once the database is closing, that is left to `close`. */
  #startRepair(): void {
    if (this.#isRepairing || this.#engine.isClosed) return;
    this.#isRepairing = true;
    this.#log('err', `${this.#file.path} will be rewritten, because ${this.#syncer.suspicion}`);
    this.#repair(LEAST_REPAIR_PAUSE_MS).finally(this.#engine.holdBatches());
  }

  /** Makes one attempt at a repair. If the file is still suspect after it, the next follows in `pauseMs`. */
  async #repair(pauseMs: number): Promise<void> {
    const { path } = this.#file;
    const failure = this.#syncer.suspicion && (await this.compact().catch((error: Error) => error));
    if (this.#engine.isClosed) return;
    if (!this.#syncer.suspicion) {
      this.#isRepairing = false;
      return this.#log('info', `${path} has been rewritten, and takes commits again`);
    }
    this.#log('err', `${path} could not be rewritten: ${failure ? failure.message : this.#syncer.suspicion}`);
    this.#repairTimer = setTimeout(() => this.#repair(Math.min(2 * pauseMs, MOST_REPAIR_PAUSE_MS)), pauseMs).unref();
  }

  /**
   * Resolves once a compaction that started no earlier than this call has ended. A compaction that is already under way
   * may have an older read view, so another is queued after it.
   */
  compact(): Promise<void> {
    if (!this.#compaction) {
      this.#compaction = this.#compact().finally(() => {
        this.#compaction = undefined;
      });
      return this.#compaction;
    }
    const again = (): Promise<void> => {
      this.#nextCompaction = undefined;
      return this.compact();
    };
    this.#nextCompaction ??= this.#compaction.then(again, again);
    return this.#nextCompaction;
  }

  /**
   * Throws "canceled" if the database has been closed, or if a conversion has replaced the file that `handle` has open.
   */
  #checkOpen(handle: FileHandle): void {
    if (this.#engine.isClosed) throw new OvsdbError('canceled', 'the database has been closed');
    if (handle !== this.#file.handle) throw new OvsdbError('canceled', 'the database has been converted');
  }

  /** Yields the pieces of one record with all the rows of the read view. `check` may throw to cancel that. */
  async *#rowsOf(readView: ReadView, threads: number, check: () => void): AsyncGenerator<Uint8Array> {
    const pool = new Pool(readView.store.catalog.heap, threads);
    try {
      for await (const bytes of pool.read(readView, { kind: 'dump', keepsEphemeral: false })) {
        check();
        yield bytes;
      }
    } finally {
      await pool.close();
    }
  }

  async #compact(): Promise<void> {
    const engine = this.#engine;
    const { reader } = engine.committer;
    const { path, threads } = this.#file;
    const start = await engine.runExclusive(() => {
      this.#checkOpen(this.#file.handle);
      const isRepair = this.#syncer.suspicion !== undefined;
      return { readView: reader.hold(), handle: this.#file.handle, size: this.#size, commits: this.#commits, isRepair };
    });
    const { readView, handle } = start;
    const checkWanted = (): void => {
      this.#checkOpen(handle);
      if (this.#syncer.suspicion && !start.isRepair)
        throw new OvsdbError('I/O error', `${path} must be rewritten first, because ${this.#syncer.suspicion}`);
    };
    // No record has a zero byte. Reading one back means that a page was lost, although no sync has said so yet.
    const checkCopied = (bytes: Buffer): void => {
      if (bytes.includes(0) && handle === this.#file.handle) this.#syncer.suspect('some of its commits read as zeros');
      checkWanted();
    };
    await TempFile.with(`${path}.tmp`, handle, async (tempFile) => {
      const dump = this.#rowsOf(readView, start.size > THREADED_BYTES ? threads : 0, checkWanted);
      await tempFile.writeDatabase(readView.schema, dump);
      reader.release(readView);
      const compacted = tempFile.size;
      let copied = start.size;
      const copyNewRecords = async (): Promise<void> => {
        checkWanted();
        const from = copied;
        copied = this.#size;
        await tempFile.copy(handle, from, copied, checkCopied);
      };
      let rounds = 0;
      do {
        await copyNewRecords();
        await tempFile.handle.datasync();
      } while (++rounds < MOST_COPY_ROUNDS && this.#size - copied > LAST_COPY_BYTES);
      await engine.runExclusive(async () => {
        await copyNewRecords();
        await this.#switchTo(tempFile, compacted, this.#commits - start.commits);
      });
    }).finally(() => reader.release(readView));
    await this.#syncName();
    engine.announceCompacted();
  }

  /**
   * Renames the temporary file over the database's file, and makes it the file that commits are appended to. Nothing
   * after the rename may throw, because `TempFile.with` would then close what is now the database's file.
   */
  async #switchTo(tempFile: TempFile, compacted: number, commits: number): Promise<void> {
    await tempFile.install(this.#file.path);
    // Closing the last descriptor frees the old file's blocks, which can be slow, so it is not awaited. Any error is
    // ignored, since the new file has all the data.
    this.#file.handle.close().catch(() => {});
    this.#file.handle = tempFile.handle;
    this.#size = tempFile.size;
    this.#compactedSize = compacted;
    this.#commits = commits;
    this.#compactedAt = performance.now();
    this.#hasTail = false;
    this.#appendFault = undefined;
    this.#syncer.onReplaced();
  }

  /**
   * Syncs the folder after a rename. A failure is only logged, because it either makes the file suspect, or leaves the
   * sync to the next durable commit.
   */
  async #syncName(): Promise<void> {
    await this.#syncer.syncName().catch((error) => this.#log('warn', `${this.#file.path}: ${error.message}`));
  }

  /**
   * Replaces the file with the read view's schema and rows, while no commit can run. Its temporary file has a different
   * name from a compaction's, since a compaction may be under way. `check` may throw to cancel it.
   */
  async #replace(readView: ReadView, check: () => void): Promise<void> {
    await TempFile.with(`${this.#file.path}.new.tmp`, this.#file.handle, async (tempFile) => {
      await tempFile.writeDatabase(readView.schema, this.#rowsOf(readView, 0, check));
      await this.#switchTo(tempFile, tempFile.size, 0);
    });
  }

  async rewrite(readView: ReadView): Promise<void> {
    await this.#replace(readView, () => this.#checkOpen(this.#file.handle));
    await this.#syncName();
  }

  interrupt(): void {}

  /** Makes every commit durable, by rewriting the file if it is suspect or this last sync makes it so. */
  async #flush(): Promise<void> {
    try {
      this.#syncer.check();
      this.#truncateTail();
      await this.#syncer.sync();
    } catch (error) {
      if (!this.#syncer.suspicion) throw error;
      await this.#replace(this.#engine.committer.beginPublished().readView, () => {});
      await this.#syncer.syncName();
    }
  }

  async close(): Promise<void> {
    clearTimeout(this.#repairTimer);
    await Promise.allSettled([this.#compaction, this.#nextCompaction]);
    try {
      await this.#flush();
    } finally {
      await this.#file.handle.close().finally(() => this.#file.lock.release());
    }
  }
}
