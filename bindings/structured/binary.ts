// Copying the bytes of buffers and their views. Properties are read through the built-in getters, so that a subclass
// cannot falsify them.

import { typedArrayName } from '../errors/arrays.js';
import { Refusal } from './refusal.js';

const TYPED_ARRAY: object = Object.getPrototypeOf(Uint8Array.prototype);

function read<T>(prototype: object, name: string, receiver: object): T {
  return Reflect.get(prototype, name, receiver);
}

/**
 * The built-ins throw a `TypeError` for a shared or detached buffer. Any other error, such as a stack overflow, says
 * nothing about the buffer. This goes by name, since a test runner may take `ArrayBuffer` from another realm.
 */
const isTypeError = (error: unknown): boolean => (error as Error).name === 'TypeError';

/** Returns the buffer's length in bytes. Throws a `Refusal` for a shared, resizable or detached buffer. */
function sizeOf(buffer: ArrayBuffer): number {
  let size: number;
  try {
    size = read(ArrayBuffer.prototype, 'byteLength', buffer);
  } catch (error) {
    if (!isTypeError(error)) throw error;
    throw new Refusal('a view of shared memory', 'Store a copy of it.');
  }
  if (read(ArrayBuffer.prototype, 'resizable', buffer)) throw new Refusal('a resizable buffer', 'Store a copy of it.');
  try {
    if (size === 0) new Uint8Array(buffer);
  } catch (error) {
    if (!isTypeError(error)) throw error;
    throw new Refusal('a detached buffer');
  }
  return size;
}

/**
 * Records which ranges of which buffers one value uses. A view of part of a buffer is stored as a separate copy, so two
 * ranges that overlap would no longer share their bytes when read back, and are refused.
 */
export class Memory {
  readonly #spans = new Map<ArrayBuffer, [start: number, end: number][]>();

  /** Returns a copy of the buffer's bytes, because a getter that runs later may change or detach the buffer. */
  copy(buffer: ArrayBuffer): Uint8Array {
    this.#note(buffer, 0, sizeOf(buffer));
    return new Uint8Array(buffer).slice();
  }

  /**
   * Returns the name of a view's type, and the buffer to store for it. That is the view's own buffer if the view covers
   * all of it. Otherwise it is a copy of only the view's bytes, since the rest may be large or, in the pool behind
   * Node's `Buffer`s, unrelated data.
   */
  open(view: ArrayBufferView): [name: string, buffer: ArrayBuffer] {
    const name = typedArrayName(view);
    const prototype = name ? TYPED_ARRAY : DataView.prototype;
    const buffer = read<ArrayBuffer>(prototype, 'buffer', view);
    const size = sizeOf(buffer);
    const start = read<number>(prototype, 'byteOffset', view);
    const length = read<number>(prototype, 'byteLength', view);
    if (length < size) this.#note(buffer, start, start + length);
    return [name ?? 'DataView', length < size ? new Uint8Array(buffer, start, length).slice().buffer : buffer];
  }

  #note(buffer: ArrayBuffer, start: number, end: number): void {
    if (start === end) return;
    if (!this.#spans.has(buffer)) this.#spans.set(buffer, []);
    this.#spans.get(buffer)?.push([start, end]);
  }

  checkOverlaps(): void {
    for (const spans of this.#spans.values()) {
      spans.sort(([a], [b]) => a - b);
      if (spans.some(([start], i) => i > 0 && start < spans[i - 1][1])) {
        throw new Refusal('a view of part of a buffer together with other uses of those bytes', 'Store a copy of it.');
      }
    }
  }
}
