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
import { OvsdbError, prefixError } from '../values/error.js';
import { DatabaseReader, type Extent, fileSource } from './file-format.js';
import { FileLog, type OpenFile } from './file-log.js';
import type { InitialData } from './initial-data.js';
import { syncFolder, TempFile } from './temp-file.js';

/** Ends the following of symbolic links that form a loop. */
const MOST_LINKS = 40;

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

/** Moves a torn last record out of the database's file into a `.torn-TIME` file beside it, and logs a warning. */
async function setTearAside({ path, handle, log }: OpenFile, { end, tear }: Extent): Promise<void> {
  const { size } = await handle.stat();
  const aside = `${path}.torn-${Date.now()}`;
  const place = await TempFile.with(`${path}.tmp`, handle, async (tempFile) => {
    await tempFile.copy(handle, end, size);
    await tempFile.install(aside);
    await tempFile.handle.close();
    return `are now in ${aside}`;
  }).catch((error) => {
    // A full disk is a likely cause of the torn record, and must not keep the database from opening.
    if (error.code !== 'ENOSPC') throw error;
    return 'are dropped, since the disk is full';
  });
  await handle.truncate(end);
  await handle.datasync();
  log.warn(`${path}: the last record, at offset ${end}, ${tear}. Its ${size - end} bytes ${place}.`);
}

/**
 * Locks the file `name` and reads its schema. The result's `load` then loads the rows, or creates the file.
 * `initialData` is called only if the file does not exist.
 */
export async function openFile(
  heap: SharedHeap,
  name: string,
  initialData: (() => InitialData) | undefined,
  threads: number,
): Promise<Storage> {
  const path = resolveLinks(name);
  const missing = (): OvsdbError =>
    new OvsdbError('I/O error', `${name} does not exist. To create it, give a schema (--create-from).`);
  if (!initialData && !existsSync(path)) throw missing();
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
    return { name: reader.schema.name, abandon, load: (engine) => load(engine, file, reader) };
  } catch (error) {
    await abandon();
    throw error;
  }

  async function create(engine: Engine, data: InitialData): Promise<void> {
    await engine.replace(data.schema, (loader) => data.load?.(loader), true);
    const size = await TempFile.with(`${path}.tmp`, undefined, async (tempFile) => {
      await tempFile.writeSchema(data.schema);
      const { readView } = engine.committer.beginPublished();
      if (data.load) await tempFile.writeRecord(readHere(readView, { kind: 'dump', keepsEphemeral: false }));
      await tempFile.install(path);
      handle = tempFile.handle;
      return tempFile.size;
    });
    await syncFolder(path);
    const file = { path, handle: handle as FileHandle, lock: fileLock, log, threads };
    engine.log = new FileLog(engine, file, { end: size, compacted: size, commits: 0 });
  }
}

/** Loads an existing file's rows into the engine, and makes the file the engine's log. */
async function load(engine: Engine, file: OpenFile, reader: DatabaseReader): Promise<void> {
  let extent: Extent | undefined;
  try {
    await engine.replace(
      reader.schema,
      async (loader) => {
        extent = await reader.load(loader);
      },
      true,
    );
  } catch (error) {
    // An error from reading the records names the file already. An error from checking the loaded rows does not.
    throw extent ? prefixError(file.path, error) : error;
  }
  if (extent?.tear) await setTearAside(file, extent);
  engine.log = new FileLog(engine, file, extent as Extent);
}
