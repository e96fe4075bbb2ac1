// A codec of the package's own, such as `structured`, may keep state in the heap and save copies. It
// lives in an entry of its own, so the main entry knows it only by this method.

/** Called with the `SharedHeap` for each object that is opened with the codec, and returns a `BoundCodec`. */
export const BIND = Symbol.for('shared-cuckoo:bind:1');

/** Converts values to and from bytes that mean the same outside the heap. `decode` throws on others. */
export interface PortableCodec {
  encode(value: unknown): Uint8Array;
  decode(bytes: Uint8Array): unknown;
}

export interface BoundCodec {
  readonly portable: PortableCodec;
  /** The result is good until the next call. */
  encode(value: unknown): Uint8Array;
  /**
   * Decodes the first `length` bytes, which are in an ordinary `ArrayBuffer`. That buffer is reused: the next
   * read of this kind overwrites them, so the result must share no memory with them. It may use the heap.
   */
  decode(bytes: Uint8Array, length: number): unknown;
}

export interface Bindable {
  [BIND]?(heap: object): BoundCodec;
}
