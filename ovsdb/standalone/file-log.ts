// The log of a standalone database, which is a file. Commits are appended to the file. A compaction replaces it with a
// new file that has a dump of all the rows, followed by the commits that were made during the dump.

import { ftruncateSync, writeSync } from 'node:fs';
import type { FileHandle } from 'node:fs/promises';
import type { FileLock } from '../../bindings/control/index.js';
import type { Logger } from '../../bindings/diagnostics/index.js';
import type { Engine } from '../engine/engine.js';
import type { Log } from '../engine/log.js';
import { Pool } from '../reads/pool.js';
import type { ReadView } from '../rows/read-view.js';
import type { Commit } from '../transactions/commit.js';
import { formatCommit } from '../transactions/record.js';
import { OvsdbError } from '../values/error.js';
import { type Extent, frame } from './file-format.js';
import { syncFolder, TempFile } from './temp-file.js';

/**
 * A commit starts a compaction if the file has at least `LEAST_COMMITS` commits, and either
 * - it has `LEAST_BYTES` and has doubled in size since the last compaction, or
 * - a day has passed since the last compaction, or since the file was opened.
 */
const LEAST_COMMITS = 100;
const LEAST_BYTES = 10 * 2 ** 20;
const DAY_MS = 86_400_000;
/** How long automatic compaction pauses after a failure. */
const RETRY_MS = 60_000;
/** Commits wait during a compaction's last copy, so it first tries to get what is left to copy down to this size. */
const LAST_COPY_BYTES = 2 ** 18;
/** Limits the copies before that last copy, in case commits arrive as fast as they are copied. */
const MOST_COPY_ROUNDS = 8;
/** Only a larger file is dumped on worker threads. A smaller file takes less time to dump than a thread to start. */
const THREADED_BYTES = 2 ** 20;

/** A database file that is open and locked. `handle` is replaced by each compaction and conversion. */
export interface OpenFile {
  path: string;
  handle: FileHandle;
  lock: FileLock;
  log: Logger;
  /** How many worker threads a compaction may use. */
  threads: number;
}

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
 */
export class FileLog implements Log {
  fault: string | undefined;
  readonly #engine: Engine;
  readonly #file: OpenFile;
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
  /** True from a rename until the next `#sync`, which must then sync the folder as well as the file. */
  #isNameUnsynced = false;
  #compaction: Promise<void> | undefined;
  #nextCompaction: Promise<void> | undefined;

  constructor(engine: Engine, file: OpenFile, { end, compacted, commits }: Extent) {
    this.#engine = engine;
    this.#file = file;
    this.#size = end;
    this.#compactedSize = compacted;
    this.#commits = commits;
  }

  #truncateTail(): void {
    if (this.#hasTail) ftruncateSync(this.#file.handle.fd, this.#size);
    this.#hasTail = false;
  }

  /** Reports a failed write or sync, removes whatever it has left in the file, and throws an "I/O error". */
  #failAppend(cause: unknown): never {
    const message = `${this.#file.path}: ${(cause as Error).message}`;
    this.fault = `I/O error: ${message}`;
    this.#file.log.err(message);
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
    for (const commit of commits) {
      const json = formatCommit(commit, false);
      if (json) text += frame(json);
    }
    const bytes = Buffer.from(text);
    try {
      this.#truncateTail();
      this.#hasTail = true;
      for (let done = 0; done < bytes.length; ) {
        done += writeSync(this.#file.handle.fd, bytes, done, bytes.length - done, this.#size + done);
      }
    } catch (error) {
      this.#failAppend(error);
    }
    if (!commits.some(({ isDurable }) => isDurable)) return void this.#finishAppend(bytes.length, commits.length);
    return this.#sync().then(
      () => this.#finishAppend(bytes.length, commits.length),
      (error) => this.#failAppend(error),
    );
  }

  async #sync(): Promise<void> {
    await this.#file.handle.datasync();
    if (this.#isNameUnsynced) await syncFolder(this.#file.path);
    this.#isNameUnsynced = false;
  }

  /** Counts a successful append as part of the file, and starts a compaction in the background if one is due. */
  #finishAppend(bytes: number, commits: number): void {
    this.#hasTail = false;
    if (bytes > 0) this.fault = undefined;
    this.#size += bytes;
    this.#commits += commits;
    if (this.#commits < LEAST_COMMITS || this.#compaction) return;
    const now = performance.now();
    const hasGrown = this.#size >= Math.max(LEAST_BYTES, 2 * this.#compactedSize);
    if (now < this.#retryAt || !(hasGrown || now > this.#compactedAt + DAY_MS)) return;
    this.compact().catch((error) => {
      this.#retryAt = performance.now() + RETRY_MS;
      if (!this.#engine.isClosed) this.#file.log.warn(`${this.#file.path} was not compacted: ${error.message}`);
    });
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

  /** Yields the pieces of one record with all the rows of the read view. */
  async *#rowsOf(readView: ReadView, threads: number): AsyncGenerator<Uint8Array> {
    const { handle } = this.#file;
    const pool = new Pool(readView.store.catalog.heap, threads);
    try {
      for await (const bytes of pool.read(readView, { kind: 'dump', keepsEphemeral: false })) {
        this.#checkOpen(handle);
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
      return { readView: reader.hold(), handle: this.#file.handle, size: this.#size, commits: this.#commits };
    });
    const { readView, handle } = start;
    await TempFile.with(`${path}.tmp`, handle, async (tempFile) => {
      await tempFile.writeSchema(readView.schema);
      await tempFile.writeRecord(this.#rowsOf(readView, start.size > THREADED_BYTES ? threads : 0));
      reader.release(readView);
      const compacted = tempFile.size;
      let copied = start.size;
      const copyNewRecords = async (): Promise<void> => {
        this.#checkOpen(handle);
        const from = copied;
        copied = this.#size;
        await tempFile.copy(handle, from, copied);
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
    this.#isNameUnsynced = true;
  }

  /**
   * Syncs the folder after a rename. A failure is only logged, because the next durable commit syncs the folder again,
   * and fails if that sync does.
   */
  async #syncName(): Promise<void> {
    await syncFolder(this.#file.path).catch((error) => this.#file.log.warn(error.message));
  }

  /**
   * Replaces the file with the read view's schema and rows, for a conversion. Its temporary file has a different name
   * from a compaction's, since a compaction may be under way.
   */
  async rewrite(readView: ReadView): Promise<void> {
    await TempFile.with(`${this.#file.path}.new.tmp`, this.#file.handle, async (tempFile) => {
      await tempFile.writeSchema(readView.schema);
      await tempFile.writeRecord(this.#rowsOf(readView, 0));
      await this.#switchTo(tempFile, tempFile.size, 0);
    });
    await this.#syncName();
  }

  interrupt(): void {}

  async close(): Promise<void> {
    await Promise.allSettled([this.#compaction, this.#nextCompaction]);
    try {
      this.#truncateTail();
      await this.#sync();
    } finally {
      await this.#file.handle.close().finally(() => this.#file.lock.release());
    }
  }
}
