/// <reference lib="esnext.disposable" preserve="true" />

// The entry `shared-cuckoo/snapshot`: saving a map or a cache as bytes, and loading those into any heap.

import type { SharedCache } from '../cache/cache.js';
import type { CopyOf } from '../codec/types.js';
import type { SharedMap } from '../map/map.js';
import { checkPath, replaceFile, withFile } from './files.js';
import { check, loadFrom } from './load.js';
import { chunksOf, streamOf } from './save.js';
import { Subject } from './subject.js';

// These empty interfaces let the declarations below compile with neither the `dom` lib nor @types/node. With either,
// they merge with the real ones.
declare global {
  interface ReadableStream<R> {}
  interface URL {}
}

/**
 * Returns a snapshot of a map or a cache as a stream of bytes, which is made only as fast as it is read. A cache's live
 * entries are saved with their expiry times.
 *
 * It takes no lock, and other threads may go on writing. A key that stays throughout is saved exactly once, with a
 * value that it had during the save; the snapshot is not a picture of one instant.
 *
 * Throws `ERR_CLOSED` if the source has been destroyed. If that happens during the save, the stream fails with it.
 */
export function save<K, V>(source: SharedMap<K, V> | SharedCache<K, V>): ReadableStream<CopyOf<'bytes'>> {
  return streamOf(new Subject('save', source)) as ReadableStream<CopyOf<'bytes'>>;
}

/**
 * Sets a snapshot's entries in a map or a cache, and resolves to how many it set. Other keys stay as they are. Entries
 * saved from a cache keep their expiry times, and those that have expired are skipped. Entries saved from a map get the
 * target cache's `ttl`. Each entry is an ordinary write, which can block for up to the heap's `lockTimeout`.
 *
 * If it fails, it cancels the stream, and rejects with one of these or with the stream's own error:
 *
 * - `ERR_TYPE_MISMATCH` if the snapshot has other types, or is a cache's and the target is a map. Nothing is set.
 * - `ERR_BAD_SNAPSHOT` if the data is damaged, cut off or in a newer format. A damaged entry is never set.
 * - What a write throws: `ERR_HEAP_FULL`, `ERR_LOCK_TIMEOUT`, `ERR_CLOSED`, or a `RangeError` for an entry that is
 *   larger than a cache's `maxBytes`.
 *
 * In the last two cases, the error's `completed` says how many entries were set.
 */
export async function load<K, V>(
  target: SharedMap<K, V> | SharedCache<K, V>,
  stream: ReadableStream<Uint8Array> | AsyncIterable<Uint8Array>,
): Promise<number> {
  return loadFrom(new Subject('load', target), stream, 'the snapshot');
}

/**
 * Saves a snapshot of a map or a cache to a file, given by a path or a `file:` URL. It takes no lock, and a key that
 * stays throughout is saved exactly once. The file is replaced atomically and durably: after a crash it is the old
 * snapshot or the new one. It keeps the old file's mode, and a symbolic link is followed.
 *
 * Rejects with `ERR_UNSUPPORTED` in a runtime without files, with a `TypeError` if the path names something other than
 * a regular file, with `ERR_CLOSED` if the source is destroyed, or with the file system's own error.
 */
export async function saveFile<K, V>(source: SharedMap<K, V> | SharedCache<K, V>, path: string | URL): Promise<void> {
  const subject = new Subject('saveFile', source);
  await replaceFile(checkPath('saveFile', path), chunksOf(subject));
}

/**
 * Sets the entries of a snapshot file in a map or a cache, and resolves to how many it set. The file is given by a path
 * or a `file:` URL. It is read twice, first to check all of it, so a damaged file is `ERR_BAD_SNAPSHOT` and sets
 * nothing.
 *
 * In all else it merges, blocks and fails as `load` does. It also rejects with `ERR_UNSUPPORTED` in a runtime without
 * files, or with the file system's own error, such as `ENOENT`.
 */
export async function loadFile<K, V>(target: SharedMap<K, V> | SharedCache<K, V>, path: string | URL): Promise<number> {
  const subject = new Subject('loadFile', target);
  const absolute = checkPath('loadFile', path);
  const name = `the snapshot ${JSON.stringify(absolute)}`;
  return withFile(absolute, async (read) => {
    await check(subject, read(), name);
    return loadFrom(subject, read(), name);
  });
}
