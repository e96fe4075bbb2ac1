// Takes a bad record, and all that follows it, out of a database's file, and keeps it in a file beside it.

import { linkSync } from 'node:fs';
import { isDiskFull } from '../../bindings/native/errno.js';
import type { BadRecord } from './database-reader.js';
import { type OpenFile, type Syncer, syncFolder } from './syncer.js';
import { TempFile } from './temp-file.js';

/** Copies the file from `start` to `end` into a new, durable file at `aside`. Returns false if there is no room. */
async function copyAside({ path, handle }: OpenFile, start: number, end: number, aside: string): Promise<boolean> {
  try {
    await TempFile.with(`${path}.tmp`, handle, async (tempFile) => {
      await tempFile.copy(handle, start, end);
      await tempFile.install(aside);
      await tempFile.handle.close();
    });
  } catch (error) {
    if (isDiskFull(error)) return false;
    throw error;
  }
  await syncFolder(aside);
  return true;
}

/**
 * Moves the file's bytes from the bad record on into `FILE.torn-TIME`, or `FILE.damaged-TIME` if they are more than a
 * torn last record, and logs a warning.
 *
 * A full disk must not keep the database from opening. A torn record, which no client was told is durable, is then
 * dropped. Otherwise the whole file gets the second name, which takes no room, and is left for a repair to replace.
 */
export async function setAside(file: OpenFile, syncer: Syncer, { offset, cause, fault }: BadRecord): Promise<void> {
  const { path, handle, log } = file;
  const { size } = await handle.stat();
  const isTear = cause === 'tear';
  const aside = `${path}.${isTear ? 'torn' : 'damaged'}-${Date.now()}`;
  const reason = cause === 'hole' ? ', and has zeros such as a power cut leaves' : '';
  const finding = isTear
    ? `${path}: the last record, at offset ${offset}, ${fault}. Its ${size - offset} bytes`
    : `${path}: the record at offset ${offset} ${fault}${reason}. The ${size - offset} bytes from there on`;
  const isCopied = await copyAside(file, offset, size, aside);
  if (!isCopied && !isTear) {
    linkSync(path, aside);
    log.warn(`${finding} are not loaded. Since the disk is full, the whole file is kept as ${aside}.`);
    return syncer.suspect('the disk had no room for a copy of its damaged part');
  }
  await handle.truncate(offset);
  log.warn(`${finding} ${isCopied ? `are now in ${aside}` : 'are dropped, since the disk is full'}.`);
  await syncer.sync().catch((error) => {
    // A suspect file is repaired once the database is open.
    if (!syncer.suspicion) throw error;
  });
}
