// A database's standalone file. Commits are appended, and a compaction replaces it with a dump of all rows and what has
// been appended meanwhile.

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

/** A file is compacted once it has this many commits and bytes, and has doubled; or has the commits, after a day. */
const LEAST_COMMITS = 100;
const LEAST_BYTES = 10 * 2 ** 20;
const DAY_MS = 86_400_000;
const RETRY_MS = 60_000;
/** Commits wait while a compaction copies and syncs at most about this much. */
const LAST_COPY_BYTES = 2 ** 18;
const MOST_COPY_ROUNDS = 8;
/** A smaller file's rows are formatted sooner than a thread starts. */
const THREADED_BYTES = 2 ** 20;

export interface OpenFile {
  path: string;
  handle: FileHandle;
  lock: FileLock;
  log: Logger;
  threads: number;
}

export class FileLog implements Log {
  fault: string | undefined;
  readonly #engine: Engine;
  readonly #file: OpenFile;
  #size: number;
  #compactedSize: number;
  #commits: number;
  #compactedAt = performance.now();
  #retryAt = 0;
  /** Set while the file may have bytes beyond `#size`, or a name that is not yet durable. */
  #hasTail = false;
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

  #failAppend(cause: unknown): never {
    const message = `${this.#file.path}: ${(cause as Error).message}`;
    this.fault = `I/O error: ${message}`;
    this.#file.log.err(message);
    try {
      this.#truncateTail();
    } catch {
      // The next append tries first.
    }
    throw new OvsdbError('I/O error', message, undefined, { cause });
  }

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

  /** One that is under way has an older read view, so another follows it. */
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

  #checkOpen(handle: FileHandle): void {
    if (this.#engine.isClosed) throw new OvsdbError('canceled', 'the database has been closed');
    if (handle !== this.#file.handle) throw new OvsdbError('canceled', 'the database has been converted');
  }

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
  }

  /** Nothing after the rename may fail: the temporary file is then the database. */
  async #switchTo(tempFile: TempFile, compacted: number, commits: number): Promise<void> {
    await tempFile.install(this.#file.path);
    // Closing the last descriptor frees the old file's blocks, which nobody should wait for.
    this.#file.handle.close().catch(() => {});
    this.#file.handle = tempFile.handle;
    this.#size = tempFile.size;
    this.#compactedSize = compacted;
    this.#commits = commits;
    this.#compactedAt = performance.now();
    this.#hasTail = false;
    this.#isNameUnsynced = true;
  }

  /** The next durable commit syncs it again, and fails if that does. */
  async #syncName(): Promise<void> {
    await syncFolder(this.#file.path).catch((error) => this.#file.log.warn(error.message));
  }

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
