// Reading a snapshot's stream. Its chunks may have any sizes, and are regrouped into the lengths that the format needs.

import { Pacer } from '../core/scheduling/pacer.js';
import { wrongType } from '../errors/arguments.js';
import { isBytes, isDetached, plainView } from '../errors/arrays.js';
import { Bytes } from './format.js';

const USUAL_BYTES = 2 * Bytes.FullBody;
const COPY_BYTES = 2 ** 20;

function iteratorOf(label: string, stream: unknown): AsyncIterator<unknown> {
  const source = Object(stream);
  // Use a reader where there is one, since not every browser's `ReadableStream` is async iterable.
  if (typeof source.getReader === 'function') {
    const reader: ReadableStreamDefaultReader = source.getReader();
    return {
      next: () => reader.read() as Promise<IteratorResult<unknown>>,
      async return() {
        const cancelled = reader.cancel();
        reader.releaseLock();
        return { done: true, value: await cancelled };
      },
    };
  }
  if (typeof source[Symbol.asyncIterator] === 'function') return source[Symbol.asyncIterator]();
  const hint = isBytes(stream) ? ', such as new Blob([bytes]).stream()' : '';
  throw wrongType(`${label}: the snapshot`, `a ReadableStream or an async iterable of bytes${hint}`, stream);
}

export class Input {
  readonly pacer = new Pacer();
  /** How many bytes have been taken. */
  offset = 0;
  readonly #label: string;
  readonly #chunks: AsyncIterator<unknown>;
  readonly #usual = new Uint8Array(USUAL_BYTES);
  #unread: Uint8Array = new Uint8Array(0);

  constructor(label: string, stream: unknown) {
    this.#label = label;
    this.#chunks = iteratorOf(label, stream);
  }

  /**
   * Returns the next `length` bytes, or fewer at the end of the stream. They are valid only until the next call. They
   * are a copy, so the source cannot change them after they have been checked. The buffer grows only as bytes arrive,
   * so a false `length` cannot cause a huge allocation.
   */
  async take(length: number): Promise<Uint8Array> {
    let run = this.#usual;
    let filled = 0;
    while (filled < length && (this.#unread.length > 0 || (await this.#nextChunk()))) {
      if (filled === run.length) {
        const larger = new Uint8Array(Math.min(length, 4 * filled));
        larger.set(run);
        run = larger;
      }
      const count = Math.min(this.#unread.length, length - filled, run.length - filled, COPY_BYTES);
      run.set(this.#unread.subarray(0, count), filled);
      this.#unread = this.#unread.subarray(count);
      filled += count;
      await this.pacer.yieldIfDue();
    }
    this.offset += filled;
    return run.subarray(0, filled);
  }

  /**
   * Cancels the stream, without waiting. Every error is ignored, because the load's outcome is already decided, and a
   * stream that is slow to stop or fails to stop must not change it.
   */
  close(): void {
    (async () => this.#chunks.return?.())().catch(() => {});
  }

  async #nextChunk(): Promise<boolean> {
    const { done, value } = await this.#chunks.next();
    if (done) return false;
    if (!isBytes(value) || isDetached(value)) {
      throw wrongType(`${this.#label}: each chunk of the snapshot`, 'a Uint8Array', value);
    }
    this.#unread = plainView(value);
    return true;
  }
}
