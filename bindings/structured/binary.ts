// The bytes of buffers and views, read through the built-in getters, which a subclass cannot replace.

import { typedArrayName } from '../errors/arrays.js';
import { Refusal } from './refusal.js';

const TYPED_ARRAY: object = Object.getPrototypeOf(Uint8Array.prototype);

function read<T>(prototype: object, name: string, receiver: object): T {
  return Reflect.get(prototype, name, receiver);
}

function sizeOf(buffer: ArrayBuffer): number {
  let size: number;
  try {
    size = read(ArrayBuffer.prototype, 'byteLength', buffer);
  } catch {
    throw new Refusal('a view of shared memory', 'Store a copy of it.');
  }
  if (read(ArrayBuffer.prototype, 'resizable', buffer)) throw new Refusal('a resizable buffer', 'Store a copy of it.');
  try {
    if (size === 0) new Uint8Array(buffer);
  } catch {
    throw new Refusal('a detached buffer');
  }
  return size;
}

/** The memory that one value refers to. Parts of a buffer are stored apart, so they must not overlap. */
export class Memory {
  readonly #spans = new Map<ArrayBuffer, [start: number, end: number][]>();

  /** A copy, because a getter that runs later may change or detach the buffer. */
  copy(buffer: ArrayBuffer): Uint8Array {
    this.#note(buffer, 0, sizeOf(buffer));
    return new Uint8Array(buffer).slice();
  }

  /**
   * A view's type, and its buffer if it covers that. Otherwise a buffer with only its own bytes: the rest
   * may be large, or, in the pool behind Node's `Buffer`s, unrelated data.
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
