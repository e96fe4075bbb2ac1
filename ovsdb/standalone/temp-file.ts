// A temporary file that is written beside a database's file and then renamed, so that the new contents appear whole or
// not at all.

import { createHash } from 'node:crypto';
import { fstatSync, renameSync, type Stats } from 'node:fs';
import { type FileHandle, open, rm } from 'node:fs/promises';
import type { Schema } from '../values/schema.js';
import { formatHeader, frame } from './file-format.js';

/**
 * The width of the length in a streamed record's header. The header is written last, into room that was left for it, so
 * the length is padded with zeros to a fixed width.
 */
const LENGTH_DIGITS = 12;
/** How much `copy` reads at once. */
const COPIED_BYTES = 2 ** 20;

export class TempFile {
  readonly handle: FileHandle;
  size = 0;
  readonly #path: string;

  private constructor(path: string, handle: FileHandle) {
    this.#path = path;
    this.handle = handle;
  }

  /**
   * Creates a temporary file at `path`, in place of any file there, and calls `use` with it. The file gets the mode of
   * the file `like` and, where permitted, its owner. If `use` fails, the file is closed and removed. Otherwise the
   * caller takes over the open handle.
   */
  static async with<R>(
    path: string,
    like: FileHandle | undefined,
    use: (tempFile: TempFile) => Promise<R>,
  ): Promise<R> {
    const stats = like && fstatSync(like.fd);
    await rm(path, { force: true });
    const tempFile = new TempFile(path, await open(path, 'wx+', stats ? 0o600 : 0o666));
    try {
      if (stats) await tempFile.#copyPermissions(stats);
      return await use(tempFile);
    } catch (error) {
      // Closing can report a failed write once more. The caller needs the first error, and the file must go anyway.
      await tempFile.handle.close().catch(() => {});
      await rm(path, { force: true });
      throw error;
    }
  }

  async #copyPermissions({ uid, gid, mode }: Stats): Promise<void> {
    // Only root may change a file's owner, but the owner may choose among their own groups. Any failure of both is
    // ignored, since a file with a different owner is better than a database that cannot be compacted.
    await this.handle.chown(uid, gid).catch(() => this.handle.chown(-1, gid).catch(() => {}));
    await this.handle.chmod(mode & 0o7777);
  }

  async #write(bytes: Uint8Array, position = this.size): Promise<void> {
    for (let done = 0; done < bytes.length; ) {
      done += (await this.handle.write(bytes, done, bytes.length - done, position + done)).bytesWritten;
    }
    this.size = Math.max(this.size, position + bytes.length);
  }

  /**
   * Writes the schema's record, and then the `dump` of all rows if there is one. In that case the schema's length is
   * padded too, which tells a reader that a dump follows even if damage has wiped all of it.
   */
  async writeDatabase(schema: Schema, dump: AsyncIterable<Uint8Array> | undefined): Promise<void> {
    await this.#write(Buffer.from(frame(schema.text, dump ? LENGTH_DIGITS : 0)));
    if (dump) await this.#writeRecord(dump);
  }

  /**
   * Appends one record whose JSON arrives in pieces. Its header is filled in once the length and checksum are known.
   */
  async #writeRecord(pieces: AsyncIterable<Uint8Array>): Promise<void> {
    const header = (length: number, sha1: string): Buffer =>
      Buffer.from(formatHeader(String(length).padStart(LENGTH_DIGITS, '0'), sha1));
    const offset = this.size;
    await this.#write(header(0, '0'.repeat(40)));
    const start = this.size;
    const hash = createHash('sha1');
    for await (const bytes of pieces) {
      hash.update(bytes);
      await this.#write(bytes);
    }
    await this.#write(Buffer.from('\n'));
    await this.#write(header(this.size - start, hash.update('\n').digest('hex')), offset);
  }

  /** Appends the bytes of the file `from` between the offsets `start` and `end`. `check` may throw to refuse some. */
  async copy(from: FileHandle, start: number, end: number, check?: (bytes: Buffer) => void): Promise<void> {
    const buffer = Buffer.allocUnsafe(Math.min(COPIED_BYTES, end - start));
    for (let at = start; at < end; ) {
      const { bytesRead } = await from.read(buffer, 0, Math.min(buffer.length, end - at), at);
      if (bytesRead === 0) throw new Error('the file was cut short while it was being copied');
      const bytes = buffer.subarray(0, bytesRead);
      check?.(bytes);
      await this.#write(bytes);
      at += bytesRead;
    }
  }

  /** Syncs the file and renames it to `path`. To make the rename durable, the caller must then call `syncFolder`. */
  async install(path: string): Promise<void> {
    await this.handle.sync();
    renameSync(this.#path, path);
  }
}
