// `Field` describes a map's key or its value: how to check one, and how to convert it to and from what the core stores.
// One class serves every type, so that call sites stay monomorphic in programs that use several types.

import { Limit, Shape } from '../../assembly/abi.js';
import { checkBigInt, checkInteger, isThenable, show, wrongType } from '../errors/arguments.js';
import { isBytes, isDetached, lengthOf } from '../errors/arrays.js';
import { BIND, type Bindable, type BoundCodec } from './bound.js';
import { promiseError, stringify } from './json.js';
import { byteLength, decodeText } from './text.js';
import type { Codec } from './types.js';

/** The order matters: code tests ranges, such as `type < Type.F64` for the 32-bit integers. */
export const enum Type {
  U32,
  I32,
  F64,
  U64,
  I64,
  /** This and the later types are stored as bytes. */
  String,
  Bytes,
  Json,
  Custom,
}

const NAMES = ['u32', 'i32', 'f64', 'u64', 'i64', 'string', 'bytes', 'json'];

/** A key or value that has been checked and encoded, so that storing it runs none of the user's code. */
export type Plain = number | bigint | string | Uint8Array;

const U32_MAX = 0xffff_ffff;
const U64_MAX = 2n ** 64n - 1n;
const I64_MAX = 2n ** 63n - 1n;
const I64_MIN = -I64_MAX - 1n;
const CANONICAL_NAN = 0x7ff8_0000_0000_0000n;

function isCodec(type: unknown): type is Codec<unknown> {
  const { name, encode, decode } = Object(type);
  return (
    typeof name === 'string' &&
    name.length > 0 &&
    name.length <= Limit.NameBytes &&
    typeof encode === 'function' &&
    typeof decode === 'function'
  );
}

/** Copies a `Proxy` for a `Uint8Array` element by element, since the built-in methods refuse a proxy. */
function copyOfProxy(bytes: Uint8Array): Uint8Array {
  return new Uint8Array(bytes.length).map((_, index) => bytes[index]);
}

export class Field {
  readonly type: Type;
  /** The type's name, which is part of what threads compare when they open the same object. */
  readonly name: string;
  readonly isKey: boolean;
  readonly isNumeric: boolean;
  /** This field's contribution to its map's `Shape` flags. */
  readonly shape: Shape;
  /** Names the field in errors, as in `map "hits": the u32 key`. */
  readonly subject: string;
  /** Names the map in errors, as in `map "hits"`. */
  readonly label: string;
  readonly #encodedSubject: string;
  readonly #maxBytes: number;
  /** The codec, if it is one of the package's own. */
  readonly bound: BoundCodec | undefined;
  readonly #codec: Codec<unknown> | undefined;

  constructor(label: string, role: 'key' | 'value', type: unknown, heap?: object) {
    this.isKey = role === 'key';
    const names = this.isKey ? NAMES.slice(0, Type.Json) : NAMES;
    this.#codec = !this.isKey && isCodec(type) ? type : undefined;
    this.type = this.#codec ? Type.Custom : names.indexOf(type as string);
    if (this.type < 0) {
      const wanted = `one of ${names.join(', ')}${this.isKey ? '' : ', or a codec with a name, encode and decode'}`;
      throw wrongType(`${label}: the ${role} type`, wanted, type);
    }
    this.name = this.#codec ? `codec ${JSON.stringify(this.#codec.name)}` : names[this.type];
    this.bound = heap && (this.#codec as Bindable | undefined)?.[BIND]?.(heap);
    this.isNumeric = this.type < Type.String;
    this.subject = `${label}: the ${this.name} ${role}`;
    this.label = label;
    this.#encodedSubject = `${this.subject}, once encoded,`;
    this.#maxBytes = this.isKey ? Limit.KeyBytes : Limit.ValueBytes;
    if (!this.isNumeric) this.shape = this.isKey ? Shape.RecordKey : Shape.RecordValue;
    else if (this.type < Type.F64) this.shape = Shape.Narrow;
    else if (this.isKey) this.shape = Shape.WideKey;
    else this.shape = Shape.WideValue | (this.type === Type.F64 ? Shape.Float : 0);
  }

  /** Whether `value` is in range, for a 32-bit type; false for every other type. */
  is32(value: unknown): value is number {
    if (typeof value !== 'number') return false;
    return this.type === Type.U32 ? value >>> 0 === value : this.type === Type.I32 && (value | 0) === value;
  }

  /**
   * Checks and encodes a key or value. This may run the user's code, which may call the heap, so call it before writing
   * any argument to the scratch area.
   */
  prepare(value: unknown): Plain {
    if (this.type === Type.String && typeof value === 'string' && value.length <= Limit.KeyBytes / 4) return value;
    // Adding 0 turns -0 into 0.
    return this.is32(value) ? value + 0 : this.#prepareOther(value);
  }

  #prepareOther(value: unknown): Plain {
    switch (this.type) {
      case Type.U32:
        return checkInteger(this.subject, value, 0, U32_MAX);
      case Type.I32:
        return checkInteger(this.subject, value, -0x8000_0000, 0x7fff_ffff);
      case Type.F64:
        if (typeof value !== 'number') throw wrongType(this.subject, 'a number', value);
        return this.isKey && value === 0 ? 0 : value;
      case Type.U64:
        return checkBigInt(this.subject, value, 0n, U64_MAX);
      case Type.I64:
        return checkBigInt(this.subject, value, I64_MIN, I64_MAX);
      case Type.String:
        if (typeof value !== 'string') throw wrongType(this.subject, 'a string', value);
        return this.#checkText(value);
      case Type.Bytes:
        return this.#checkBytes(this.subject, value);
      case Type.Json:
        return this.#checkText(stringify(this.subject, value));
      default:
        // `undefined` cannot be stored, because it means "absent" to the methods that return or compare values.
        if (value === undefined) throw wrongType(this.subject, 'defined', value);
        if (isThenable(value)) throw promiseError(this.subject);
        return this.#checkBytes(this.#encodedSubject, (this.bound ?? (this.#codec as Codec<unknown>)).encode(value));
    }
  }

  /** Checks an amount to add. Integers wrap, so either sign may have the type's full range. */
  prepareDelta(delta: unknown): number | bigint {
    if (typeof delta === 'number' && (this.type === Type.F64 || (this.type < Type.F64 && (delta | 0) === delta))) {
      return delta;
    }
    if (!this.isNumeric) throw new TypeError(`${this.label}: add needs numeric values, and these are ${this.name}`);
    const subject = `${this.label}: the ${this.name} delta`;
    if (this.type === Type.F64) throw wrongType(subject, 'a number', delta);
    if (this.type < Type.F64) return checkInteger(subject, delta, -U32_MAX, U32_MAX);
    return checkBigInt(subject, delta, -U64_MAX, U64_MAX);
  }

  #checkText(text: string): string {
    const max = this.#maxBytes;
    // A UTF-16 unit takes 1 to 3 bytes, so only a length between those two bounds needs measuring.
    if (3 * text.length <= max || (text.length <= max && byteLength(text) <= max)) return text;
    throw new RangeError(`${this.subject} ${show(text)} is longer than the limit of ${max} bytes of UTF-8`);
  }

  #checkBytes(subject: string, value: unknown): Uint8Array {
    // A proxy for a `Uint8Array` is copied now, while its traps can do no harm.
    if (!isBytes(value) && value instanceof Uint8Array) return this.#checkBytes(subject, copyOfProxy(value));
    if (!isBytes(value) || isDetached(value)) throw wrongType(subject, 'a Uint8Array', value);
    const length = lengthOf(value);
    if (length <= this.#maxBytes) return value;
    throw new RangeError(`${subject} has ${length} bytes; the limit is ${this.#maxBytes}`);
  }

  /** Writes a numeric key or value at the byte offset `at`, in the form that the core compares. */
  storeNumber(view: DataView, at: number, value: Plain): void {
    if (this.type < Type.F64) view.setInt32(at, value as number, true);
    else if (this.type > Type.F64) view.setBigUint64(at, value as bigint, true);
    // NaN has many encodings, and the core compares bits.
    else if (Number.isNaN(value)) view.setBigUint64(at, CANONICAL_NAN, true);
    else view.setFloat64(at, value as number, true);
  }

  /**
   * Copies out the number at `at`. For other types, `at` holds a length and an address in `heap`, whose bytes are
   * copied.
   */
  load(view: DataView, at: number, heap: Uint8Array): Plain {
    switch (this.type) {
      case Type.U32:
        return view.getUint32(at, true);
      case Type.I32:
        return view.getInt32(at, true);
      case Type.F64:
        return view.getFloat64(at, true);
      case Type.U64:
        return view.getBigUint64(at, true);
      case Type.I64:
        return view.getBigInt64(at, true);
    }
    const length = view.getUint32(at, true);
    const start = view.getUint32(at + 4, true);
    if (this.type === Type.String || this.type === Type.Json) return decodeText(heap, start, length);
    return heap.slice(start, start + length);
  }

  /**
   * Decodes a stored value for the user. This may run the user's code, so call it only when the thread is not pinned,
   * that is, after the core's `finish`.
   */
  revive(plain: Plain): unknown {
    if (this.type < Type.Json) return plain;
    if (this.bound) return this.bound.decode(plain as Uint8Array, (plain as Uint8Array).length);
    return this.#codec ? this.#codec.decode(plain as Uint8Array) : JSON.parse(plain as string);
  }
}

/**
 * Copies bytes, so that the user's code cannot change them; other values are immutable already. It avoids `slice`,
 * which on a `Buffer` shares the memory.
 */
export function isolate(plain: Plain): Plain {
  return typeof plain === 'object' ? new Uint8Array(plain) : plain;
}

/** Whether two keys or values of one type are equal. `NaN` equals itself, and bytes are compared by content. */
export function samePlain(a: Plain, b: Plain): boolean {
  if (typeof a !== 'object') return a === b || Object.is(a, b);
  const other = b as Uint8Array;
  return a.length === other.length && a.every((byte, index) => byte === other[index]);
}
