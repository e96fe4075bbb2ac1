/// <reference lib="esnext.disposable" preserve="true" />

// The entry `shared-cuckoo/snapshot`.

import type { SharedCache } from '../cache/cache.js';
import type { CopyOf } from '../codec/types.js';
import type { SharedMap } from '../map/map.js';
import { checkPath, replaceFile, withFile } from './files.js';
import { check, loadFrom } from './load.js';
import { chunksOf, streamOf } from './save.js';
import { Subject } from './subject.js';

// So that these declarations compile with neither the `dom` lib nor @types/node. With either, they merge.
declare global {
  interface ReadableStream<R> {}
  interface URL {}
}

/**
 * The entries as a stream of bytes, made as fast as it is read. Other threads may go on writing: a key that
 * stays throughout is saved exactly once, with a value that it had during the save.
 */
export function save<K, V>(source: SharedMap<K, V> | SharedCache<K, V>): ReadableStream<CopyOf<'bytes'>> {
  return streamOf(new Subject('save', source)) as ReadableStream<CopyOf<'bytes'>>;
}

/**
 * Sets the saved entries, and returns how many. A cache's entries keep their expiry time. Other types are
 * `ERR_TYPE_MISMATCH`. Damaged or cut-off data is `ERR_BAD_SNAPSHOT`, whose `completed` says how many good
 * entries were set; a damaged one never is.
 */
export async function load<K, V>(
  target: SharedMap<K, V> | SharedCache<K, V>,
  stream: ReadableStream<Uint8Array> | AsyncIterable<Uint8Array>,
): Promise<number> {
  return loadFrom(new Subject('load', target), stream, 'the snapshot');
}

/** Saves to a file, which it replaces atomically and durably. */
export async function saveFile<K, V>(source: SharedMap<K, V> | SharedCache<K, V>, path: string | URL): Promise<void> {
  const subject = new Subject('saveFile', source);
  await replaceFile(checkPath('saveFile', path), chunksOf(subject));
}

/** As `load`, from a file. It checks the whole file before it sets anything. */
export async function loadFile<K, V>(target: SharedMap<K, V> | SharedCache<K, V>, path: string | URL): Promise<number> {
  const subject = new Subject('loadFile', target);
  const absolute = checkPath('loadFile', path);
  const name = `the snapshot ${JSON.stringify(absolute)}`;
  return withFile(absolute, async (read) => {
    await check(subject, read(), name);
    return loadFrom(subject, read(), name);
  });
}
