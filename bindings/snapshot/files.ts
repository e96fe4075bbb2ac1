// Reading a file, and replacing one so that a crash at any moment leaves either the old file or the new.

import type { Stats } from 'node:fs';
import type { FileHandle } from 'node:fs/promises';
import { random64 } from '../core/wasm/host.js';
import { wrongType } from '../errors/arguments.js';
import { HeapError } from '../errors/heap-error.js';
import { builtin } from './runtime.js';

const READ_BYTES = 2 ** 18;
/** How many characters of a file's name start the name of its temporary file, which then stays within 255 bytes. */
const NAME_CHARACTERS = 48;
/** The error codes by which a system says that this process cannot sync a folder, as Windows does. */
const CANNOT_SYNC = ['EACCES', 'EINVAL', 'EISDIR', 'ENOTSUP', 'EPERM'];

const fs = () => builtin('node:fs/promises');

/** Returns a `catch` handler that turns an error with one of these codes into `undefined`, and rethrows any other. */
function unless(...codes: string[]): (error: NodeJS.ErrnoException) => undefined {
  return (error) => {
    if (!codes.includes(error.code as string)) throw error;
  };
}

/**
 * Resolves `path` against `folder`. Except on Windows it avoids `path.resolve`, which shortens `link/..` to the folder
 * that holds the link, while the system follows the link first.
 */
function within(folder: string, path: string): string {
  const { isAbsolute, resolve, sep } = builtin('node:path');
  if (sep !== '/') return resolve(folder, path);
  return isAbsolute(path) ? path : `${folder.replace(/\/$/, '')}/${path}`;
}

/** Checks a path or `file:` URL, and returns it as an absolute path, which a later `chdir` does not affect. */
export function checkPath(caller: string, path: unknown): string {
  if (!fs()) throw new HeapError('ERR_UNSUPPORTED', `This runtime has no files, which ${caller} needs. Use a stream.`);
  const text = Object(path).protocol === 'file:' ? builtin('node:url').fileURLToPath(path as URL) : path;
  if (typeof text !== 'string' || text === '') throw wrongType(`${caller}: the path`, 'a path or a file: URL', path);
  return builtin('node:path').isAbsolute(text) ? text : within(process.cwd(), text);
}

async function* chunksIn(file: FileHandle): AsyncGenerator<Uint8Array> {
  const buffer = new Uint8Array(READ_BYTES);
  for (let position = 0; ; ) {
    const { bytesRead } = await file.read(buffer, 0, buffer.length, position);
    if (bytesRead === 0) return;
    position += bytesRead;
    yield buffer.subarray(0, bytesRead);
  }
}

/**
 * Opens the file for the duration of `use`. Each call of `read` starts at the beginning of that same file, even if a
 * save has replaced the path meanwhile.
 */
export async function withFile<T>(
  path: string,
  use: (read: () => AsyncIterable<Uint8Array>) => Promise<T>,
): Promise<T> {
  const file = await fs().open(path, 'r');
  try {
    return await use(() => chunksIn(file));
  } finally {
    await file.close();
  }
}

/** Returns the file that a write to `path` would reach, even through a link to a file that does not exist yet. */
async function followLinks(path: string): Promise<string> {
  const real = await fs().realpath(path).catch(unless('ENOENT'));
  if (real !== undefined) return real;
  const link = await fs().readlink(path).catch(unless('ENOENT', 'EINVAL'));
  return link === undefined ? path : followLinks(within(builtin('node:path').dirname(path), link));
}

async function copyPermissions(file: FileHandle, { uid, gid, mode }: Stats): Promise<void> {
  const refused = unless('EPERM', 'EINVAL', 'ENOSYS', 'ENOTSUP');
  // Only root may change a file's owner, but its owner may choose any group that it belongs to. Keeping either is best
  // effort, so every error is ignored: file systems refuse with many codes, and none should fail the save.
  await file.chown(uid, gid).catch(() => file.chown(-1, gid).catch(() => {}));
  await file.chmod(mode & 0o7777).catch(refused);
}

async function writeAll(file: FileHandle, chunks: AsyncIterable<Uint8Array>): Promise<void> {
  for await (const chunk of chunks) {
    for (let at = 0; at < chunk.length; ) at += (await file.write(chunk, at, chunk.length - at)).bytesWritten;
  }
}

async function syncFolder(path: string): Promise<void> {
  const folder = await fs().open(path, 'r');
  try {
    await folder.sync();
  } finally {
    await folder.close();
  }
}

/** Writes a temporary file beside the target, syncs it, renames it over the target, and syncs the folder. */
export async function replaceFile(path: string, chunks: AsyncIterable<Uint8Array>): Promise<void> {
  const { basename, dirname } = builtin('node:path');
  const target = await followLinks(path);
  const old = await fs().stat(target).catch(unless('ENOENT'));
  // The rename would put a file in the place of a device or a pipe.
  if (old && !old.isFile()) throw new TypeError(`saveFile: ${JSON.stringify(path)} is not a regular file`);
  const folder = dirname(target);
  const name = [...basename(target)].slice(0, NAME_CHARACTERS).join('');
  const temporary = within(folder, `${name}.${random64().toString(16)}.tmp`);
  // The temporary file is private until it has been given the old file's permissions.
  const file = await fs().open(temporary, 'wx', old ? 0o600 : 0o666);
  try {
    if (old) await copyPermissions(file, old);
    await writeAll(file, chunks);
    await file.sync();
    await file.close();
    await fs().rename(temporary, target);
  } catch (error) {
    // Errors in cleaning up are ignored, so that they do not hide the error that made the save fail.
    await file.close().catch(() => {});
    await Promise.allSettled([fs().unlink(temporary)]);
    throw error;
  }
  await syncFolder(folder).catch(unless(...CANNOT_SYNC));
}
