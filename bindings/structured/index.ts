// The entry `shared-cuckoo/structured`.

import { BIND, type Bindable, type BoundCodec } from '../codec/bound.js';
import { wrongType } from '../errors/arguments.js';
import { isBytes } from '../errors/arrays.js';
import type { SharedHeap } from '../heap/heap.js';
import { seal, unseal } from './envelope.js';
import { fromTree } from './from-tree.js';
import { Shapes } from './shapes.js';
import { toTree } from './to-tree.js';
import { pack, unpack } from './wire.js';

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
 * A value type that keeps what `structuredClone` keeps of plain data, such as `Date`, `Map`, `BigInt`, typed
 * arrays and cycles: `heap.map('m', { key: 'string', value: structured })`. What it cannot keep is a `TypeError`.
 */
export const structured: {
  readonly name: 'structured';
  /** The value as bytes that need no heap, and that later versions can read. */
  encode(value: unknown): Uint8Array;
  /** The value that `encode` was given. Damaged bytes are a `TypeError`. */
  decode<V = unknown>(bytes: Uint8Array): V;
} = Object.freeze({ name: 'structured', encode, decode, ...binding });
