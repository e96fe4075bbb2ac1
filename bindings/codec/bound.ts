// The interface of a "bound" codec: one of the package's own, such as `structured`, that is bound to a heap so that it
// can keep state there and avoid copies. Such a codec lives in an entry of its own, and the main entry recognises it
// only by its `BIND` method.

/** The key of a method that takes the `SharedHeap` and returns a `BoundCodec`. It is called for each opened object. */
export const BIND = Symbol.for('shared-cuckoo:bind:1');

/** Converts values to and from bytes that need no state from the heap. `decode` throws on any other bytes. */
export interface PortableCodec {
  /** Returns the value's self-contained encoding. */
  encode(value: unknown): Uint8Array;
  decode(bytes: Uint8Array): unknown;
}

export interface BoundCodec {
  readonly portable: PortableCodec;
  /** The returned bytes are valid only until the next call. */
  encode(value: unknown): Uint8Array;
  /**
   * Decodes the first `length` bytes, which are in an ordinary `ArrayBuffer`. The next read overwrites that buffer, so
   * the result must share no memory with it. This method may use the heap.
   */
  decode(bytes: Uint8Array, length: number): unknown;
}

export interface Bindable {
  [BIND]?(heap: object): BoundCodec;
}
