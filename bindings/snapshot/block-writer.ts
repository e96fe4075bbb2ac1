// Framing bodies as a snapshot's blocks. Each checksum covers everything before it, so a block that is moved, dropped
// or repeated fails the check.

import { crc32 } from '../codec/crc32.js';
import { type Block, Bytes, MAGIC, VERSION, viewOf } from './format.js';

/** A longer body is written in several chunks, so that no step holds up the event loop for long. */
const PIECE_BYTES = 2 ** 18;

/** Every chunk that this class makes has a buffer of its own, which the stream's reader may keep or transfer. */
export class BlockWriter {
  #sum = 0;

  preamble(): Uint8Array {
    const chunk = new Uint8Array(Bytes.Preamble + Bytes.Sum);
    chunk.set(MAGIC);
    viewOf(chunk).setUint32(MAGIC.length, VERSION, true);
    this.#seal(chunk, 0, Bytes.Preamble);
    return chunk;
  }

  *block(kind: Block, body: Uint8Array): Generator<Uint8Array> {
    for (let at = 0; at < body.length; at += PIECE_BYTES) {
      const piece = body.subarray(at, at + PIECE_BYTES);
      const isLast = at + piece.length === body.length;
      const start = at === 0 ? Bytes.Head + Bytes.Sum : 0;
      const end = start + piece.length;
      const chunk = new Uint8Array(isLast ? end + Bytes.Sum : end);
      if (at === 0) {
        const view = viewOf(chunk);
        view.setUint32(0, kind, true);
        view.setUint32(4, body.length, true);
        this.#seal(chunk, 0, Bytes.Head);
      }
      chunk.set(piece, start);
      if (isLast) this.#seal(chunk, start, end);
      else this.#sum = crc32(chunk, start, end, this.#sum);
      yield chunk;
    }
  }

  /**
   * Adds the range to the running checksum, and writes the checksum after it. Checksums are not themselves summed: the
   * CRC of some bytes followed by their own CRC is a constant, so later checksums would not depend on those bytes.
   */
  #seal(chunk: Uint8Array, start: number, end: number): void {
    this.#sum = crc32(chunk, start, end, this.#sum);
    viewOf(chunk).setInt32(end, this.#sum, true);
  }
}
