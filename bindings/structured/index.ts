// The entry `shared-cuckoo/structured`. A value is turned into a tree (to-tree.ts), and the tree into MessagePack
// (wire.ts). Reading reverses both steps (from-tree.ts).

import { BIND, type Bindable, type BoundCodec } from '../codec/bound.js';
import { wrongType } from '../errors/arguments.js';
import { isBytes } from '../errors/arrays.js';
import type { SharedHeap } from '../heap/heap.js';
import { seal, unseal } from './envelope.js';
import { fromTree } from './from-tree.js';
import { Shapes } from './shapes.js';
import { toTree } from './to-tree.js';
import { pack, unpack } from './wire.js';

/**
 * The codec for values in one heap, whose objects refer to that heap's shapes by number. `portable` is the form that
 * needs no heap, which snapshots use.
 */
class HeapCodec implements BoundCodec {
  readonly portable = { encode, decode };
  readonly #shapes: Shapes;

  constructor(heap: SharedHeap) {
    this.#shapes = new Shapes(heap);
  }

  encode(value: unknown): Uint8Array {
    return pack(toTree(value, this.#shapes));
  }

  decode(bytes: Uint8Array, length: number): unknown {
    return fromTree(unpack(bytes, length), this.#shapes);
  }
}

const codecs = new WeakMap<object, HeapCodec>();

const binding: Bindable = {
  [BIND](heap: object): BoundCodec {
    if (!codecs.has(heap)) codecs.set(heap, new HeapCodec(heap as SharedHeap));
    return codecs.get(heap) as HeapCodec;
  },
};

function encode(value: unknown): Uint8Array {
  return seal(pack(toTree(value)));
}

function decode<V>(bytes: Uint8Array): V {
  if (!isBytes(bytes)) throw wrongType('structured.decode: the bytes', 'a Uint8Array', bytes);
  try {
    const body = unseal(bytes);
    return fromTree(unpack(body, body.length)) as V;
  } catch (cause) {
    throw new TypeError(`structured.decode cannot read the bytes: ${(cause as Error).message}`, { cause });
  }
}

/**
 * A value type that keeps what `structuredClone` keeps of plain data, such as `Date`, `Map`, `BigInt`, typed arrays and
 * cycles: `heap.map('m', { key: 'string', value: structured })`. Class instances come back as plain objects.
 *
 * Storing what it cannot keep, such as a function, an error or objects nested more than 400 deep, is a `TypeError` that
 * says where in the value that is. The first use of an object with a new list of keys writes that list to the heap, so
 * it can block or throw `ERR_HEAP_FULL`, even in the `expected` value of a `compareAndSet`.
 */
export const structured: {
  /** The codec's name, which is part of the type of a map that uses it, and of that map's snapshots. */
  readonly name: 'structured';
  /**
   * Returns the value as bytes that need no heap, for files and messages. Later versions of the package can read them.
   * Throws a `TypeError` for a value that cannot be kept.
   */
  encode(value: unknown): Uint8Array;
  /**
   * Returns a copy of the value that `encode` was given. Throws a `TypeError` if the bytes are damaged, or in another
   * version of the format. `V` is not checked.
   */
  decode<V = unknown>(bytes: Uint8Array): V;
} = Object.freeze({ name: 'structured', encode, decode, ...binding });
