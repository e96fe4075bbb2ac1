// Opens a standalone database: finds and locks its file, and then loads or creates the file.

import { existsSync, lstatSync, readlinkSync, realpathSync, rmSync } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { type FileLock, lockFile } from '../../bindings/control/index.js';
import { logger } from '../../bindings/diagnostics/index.js';
import type { SharedHeap } from '../../bindings/entrypoints/api.js';
import type { Engine } from '../engine/engine.js';
import type { Storage } from '../engine/storage.js';
import { readHere } from '../reads/pool.js';
import type { RowSink } from '../transactions/loader.js';
import { OvsdbError, prefixError } from '../values/error.js';
import { DatabaseReader, damageError, type Extent } from './database-reader.js';
import { fileSource } from './file-format.js';
import { FileLog } from './file-log.js';
import type { InitialData } from './initial-data.js';
import { setAside } from './set-aside.js';
import { type OpenFile, Syncer } from './syncer.js';
import { TempFile } from './temp-file.js';

/** Ends the following of symbolic links that form a loop. */
const MOST_LINKS = 40;
const DAMAGE_ADVICE =
  'Restore a backup, or use the option setDamageAside (--set-damage-aside) to go on with the commits before that.';

/**
 * Follows symbolic links to the path where the file is, or will be created. A compaction must replace the file at that
 * path, not a link to it.
 */
function resolveLinks(file: string): string {
  let path = resolve(file);
  for (let links = 0; links < MOST_LINKS && lstatSync(path, { throwIfNoEntry: false })?.isSymbolicLink(); links++) {
    path = resolve(realpathSync(dirname(path)), readlinkSync(path));
  }
  return path;
}

/** Takes the lock file that Open vSwitch's programs also use for a database at `path`. */
async function lock(path: string): Promise<FileLock> {
  try {
    return await lockFile(join(dirname(path), `.${basename(path)}.~lock~`));
  } catch (cause) {
    const { code, message } = cause as NodeJS.ErrnoException;
    const fault = code === 'EBUSY' ? 'is in use' : 'cannot be locked';
    throw new OvsdbError('I/O error', `${path} ${fault}: ${message}`, undefined, { cause });
  }
}

export interface FileOptions {
  /** How many worker threads a compaction may use. */
  threads: number;
  /** Whether to open a damaged file, with the commits before the damage. */
  setDamageAside: boolean;
}

/**
 * Locks the file `name` and reads its schema. The result's `load` then loads the rows, or creates the file.
 * `initialData` is called only if the file does not exist.
 */
export async function openFile(
  heap: SharedHeap,
  name: string,
  initialData: (() => InitialData) | undefined,
  { threads, setDamageAside }: FileOptions,
): Promise<Storage> {
  const path = resolveLinks(name);
  const missing = (): OvsdbError =>
    new OvsdbError('I/O error', `${name} does not exist. To create it, give a schema (--create-from).`);
  if (!initialData && !existsSync(path)) throw missing();
  if (lstatSync(path, { throwIfNoEntry: false })?.isDirectory())
    throw new OvsdbError('I/O error', `${name} is a folder, not a database. Name a file in it.`);
  if (!existsSync(dirname(path)))
    throw new OvsdbError('I/O error', `${name} cannot be created: its folder does not exist.`);
  const fileLock = await lock(path);
  const log = logger(heap, 'ovsdb_file').rateLimited({ perMinute: 60, burst: 60 });
  if (fileLock.weakness)
    log.warn(`nothing keeps ovsdb-tool or ovsdb-server from damaging ${path}, because ${fileLock.weakness}`);
  let handle: FileHandle | undefined;
  const abandon = async (): Promise<void> => {
    await handle?.close();
    fileLock.release();
  };
  try {
    // Remove the temporary files that a crash during a compaction or a conversion may have left.
    for (const suffix of ['.tmp', '.new.tmp']) rmSync(path + suffix, { force: true });
    const data = existsSync(path) ? undefined : initialData?.();
    if (data) return { name: data.schema.name, abandon, load: (engine) => create(engine, data) };
    handle = await open(path, 'r+');
    const file = { path, handle, lock: fileLock, log, threads };
    const reader = new DatabaseReader(fileSource(handle.fd, (await handle.stat()).size), name);
    return { name: reader.schema.name, abandon, load: (engine) => load(engine, file, reader, setDamageAside) };
  } catch (error) {
    await abandon();
    throw error;
  }

  async function create(engine: Engine, data: InitialData): Promise<void> {
    await engine.replace(data.schema, (loader) => data.load?.(loader), true);
    const size = await TempFile.with(`${path}.tmp`, undefined, async (tempFile) => {
      const { readView } = engine.committer.beginPublished();
      const dump = data.load && readHere(readView, { kind: 'dump', keepsEphemeral: false });
      await tempFile.writeDatabase(data.schema, dump);
      await tempFile.install(path);
      handle = tempFile.handle;
      return tempFile.size;
    });
    const file = { path, handle: handle as FileHandle, lock: fileLock, log, threads };
    const syncer = new Syncer(file);
    syncer.onReplaced();
    await syncer.syncName();
    engine.log = new FileLog(engine, file, syncer, { end: size, compacted: size, commits: 0 });
  }
}

/**
 * Loads an existing file's rows into the engine, and makes the file the engine's log. Whatever a crash or a power cut
 * has left is set aside, and so is other damage if `setDamageAside` is true.
 */
async function load(engine: Engine, file: OpenFile, reader: DatabaseReader, setDamageAside: boolean): Promise<void> {
  let extent: Extent | undefined;
  let refusal: OvsdbError | undefined;
  const loadUpTo = async (limit?: number): Promise<void> => {
    let isRead = false;
    const fill = async (rows: RowSink): Promise<void> => {
      extent = await reader.load(rows, limit);
      if (extent.bad?.cause === 'damage') {
        refusal = damageError(file.path, extent.bad, DAMAGE_ADVICE);
        throw refusal;
      }
      isRead = true;
    };
    await engine.replace(reader.schema, fill, true).catch((error) => {
      // An error from reading the records names the file already. An error from checking the loaded rows does not.
      throw isRead ? prefixError(file.path, error) : error;
    });
  };
  const bad = await loadUpTo().then(
    () => extent?.bad,
    async (error) => {
      if (error !== refusal || !setDamageAside) throw error;
      // The damaged record may have been applied in part, so the rows are loaded afresh without it.
      const damaged = extent?.bad;
      await loadUpTo(damaged?.offset);
      return damaged;
    },
  );
  const syncer = new Syncer(file);
  if (bad) await setAside(file, syncer, bad);
  engine.log = new FileLog(engine, file, syncer, extent as Extent);
}
