// A heap's memory as the operating system sees it: which of its pages are resident, and how to give some back.

import { HeapError } from '../errors/heap-error.js';
import { addressOfMemory, UNREACHABLE_MEMORY } from '../native/address.js';
import { type LoadedLibc, loadLibc } from '../native/koffi.js';

const DECLARATIONS = {
  getpagesize: 'int getpagesize()',
  memmove: 'uintptr_t memmove(void *, void *, size_t)',
  mincore: 'int mincore(uintptr_t, size_t, void *)',
  madvise: 'int madvise(uintptr_t, size_t, int)',
};
type Libc = LoadedLibc<keyof typeof DECLARATIONS>;

/** Linux's advice to free private pages at once. They read as zero afterwards. */
const MADV_DONTNEED = 4;

export const cannotTrim = (reason: string): HeapError =>
  new HeapError('ERR_UNSUPPORTED', `The heap's free memory cannot be given back: ${reason}.`);

/** All offsets and sizes are in bytes, and multiples of `pageBytes`. A failure throws `ERR_UNSUPPORTED`. */
export class SystemPages {
  readonly pageBytes: number;
  readonly #libc: Libc;
  readonly #address: number;

  private constructor(libc: Libc, buffer: ArrayBufferLike) {
    this.#libc = libc;
    this.pageBytes = libc.functions.getpagesize();
    const address = addressOfMemory(buffer, libc.functions.memmove, this.pageBytes);
    if (address === undefined) throw cannotTrim(UNREACHABLE_MEMORY);
    this.#address = address;
  }

  /** The caller must keep `buffer` alive for as long as it uses the result. */
  static async of(buffer: ArrayBufferLike): Promise<SystemPages> {
    const libc = await loadLibc(DECLARATIONS);
    if (typeof libc === 'string') throw cannotTrim(libc);
    return new SystemPages(libc, buffer);
  }

  #call(name: 'mincore' | 'madvise', offset: number, bytes: number, argument: unknown): void {
    if (this.#libc.functions[name](this.#address + offset, bytes, argument) !== 0)
      throw cannotTrim(`${name} failed with errno ${this.#libc.errno()}`);
  }

  /** Yields the start and end of each range that is in RAM. Asking touches no page. */
  *resident(offset: number, bytes: number): Generator<[from: number, to: number]> {
    // Linux sets each page's byte to 1 or 0. The extra byte stays 0, and ends the last range.
    const flags = new Uint8Array(bytes / this.pageBytes + 1);
    this.#call('mincore', offset, bytes, flags);
    for (let first = flags.indexOf(1); first >= 0; ) {
      const end = flags.indexOf(0, first);
      yield [offset + first * this.pageBytes, offset + end * this.pageBytes];
      first = flags.indexOf(1, end);
    }
  }

  /** Gives the pages back. Their contents are lost. */
  discard(offset: number, bytes: number): void {
    this.#call('madvise', offset, bytes, MADV_DONTNEED);
  }
}
