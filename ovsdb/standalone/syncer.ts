// Syncs a database's file and its folder, and knows when a sync can no longer be believed.
//
// When a sync fails, Linux marks the unwritten pages as clean, and the next sync succeeds without writing them. The
// file is then suspect: it may have a hole that only shows once its pages have left the cache. Only a new file, written
// from the rows in memory, is sound again.

import { existsSync, rmSync, writeFileSync } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { dirname } from 'node:path';
import type { FileLock } from '../../bindings/control/index.js';
import type { Logger } from '../../bindings/diagnostics/index.js';

/** The errors of a folder that can never be synced, because of its permissions or its file system. */
const UNSYNCABLE = ['EACCES', 'EINVAL', 'ENOTSUP'];

/** A database file that is open and locked. `handle` is replaced by each compaction and conversion. */
export interface OpenFile {
  path: string;
  handle: FileHandle;
  lock: FileLock;
  log: Logger;
  /** How many worker threads a compaction may use. */
  threads: number;
}

/** Syncs the folder that contains `path`, which makes a rename to that path durable, where the system can do that. */
export async function syncFolder(path: string): Promise<void> {
  if (process.platform === 'win32') return;
  try {
    const folder = await open(dirname(path), 'r');
    await folder.sync().finally(() => folder.close());
  } catch (error) {
    if (!UNSYNCABLE.includes((error as NodeJS.ErrnoException).code as string)) throw error;
  }
}

export class Syncer {
  /** Why the file is suspect, or `undefined` while it is sound. */
  suspicion: string | undefined;
  /** Called when a sound file has become suspect. */
  onSuspect = (): void => {};
  readonly #file: OpenFile;
  /**
   * An empty file that exists while the database's file is suspect. It warns the next process, which would read the
   * unwritten pages from the cache and find nothing wrong. It need not be synced, since it need not outlast that cache.
   */
  readonly #marker: string;
  /** The file whose name is known to be durable. An earlier process may have died before it synced a rename. */
  #named: FileHandle | undefined;
  /** The last sync of the folder. They run one at a time, because only one of two would be told of a failure. */
  #folderSync: Promise<void> = Promise.resolve();

  constructor(file: OpenFile) {
    this.#file = file;
    this.#marker = `${file.path}.suspect`;
    if (existsSync(this.#marker)) this.suspicion = 'it was suspect when it was last open';
  }

  /** Makes the file suspect until `onReplaced` is called. */
  suspect(reason: string): void {
    if (this.suspicion) return;
    this.suspicion = reason;
    this.#updateMarker(() => writeFileSync(this.#marker, ''));
    this.onSuspect();
  }

  /** Notes that a new file, all of which has been synced, has been renamed over the old one. */
  onReplaced(): void {
    if (this.suspicion) this.#updateMarker(() => rmSync(this.#marker, { force: true }));
    this.suspicion = undefined;
  }

  /** Only logs a failure, which is likely on a failing disk. This process does not depend on the marker. */
  #updateMarker(update: () => void): void {
    try {
      update();
    } catch (error) {
      this.#file.log.warn((error as Error).message);
    }
  }

  /** Throws if the file is suspect. */
  check(): void {
    if (this.suspicion) throw new Error(`it takes no commits until it has been rewritten, because ${this.suspicion}`);
  }

  /** Makes the file's contents and its name durable. Rejects if that fails, or if the file is suspect. */
  async sync(): Promise<void> {
    try {
      await this.#file.handle.datasync();
    } catch (error) {
      this.suspect(`a sync has failed (${(error as Error).message})`);
      throw error;
    }
    await this.syncName();
    this.check();
  }

  /** Makes the file's name durable, unless it is already. */
  syncName(): Promise<void> {
    const sync = async (): Promise<void> => {
      const { handle, path } = this.#file;
      if (this.#named === handle) return;
      try {
        await syncFolder(path);
        this.#named = handle;
      } catch (error) {
        // If the folder could not even be opened, as in a shortage of descriptors, nothing has been lost.
        const { syscall, message } = error as NodeJS.ErrnoException;
        if (syscall !== 'open') this.suspect(`a sync of its folder has failed (${message})`);
        throw error;
      }
    };
    this.#folderSync = this.#folderSync.then(sync, sync);
    return this.#folderSync;
  }
}
