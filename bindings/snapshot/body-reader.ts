// Reading the fields of a block's body. A correct checksum does not prove that this package wrote the body, so every
// field is checked, and a bad one throws `Damage`.

import { Limit } from '../../assembly/abi.js';
import { type Field, type Plain, Type } from '../codec/field.js';
import { decodeText } from '../codec/text.js';
import { Bytes, Damage, viewOf } from './format.js';
import { isWtf8 } from './wtf8.js';

export class BodyReader {
  offset = 0;
  readonly #bytes: Uint8Array;
  readonly #view: DataView;

  constructor(bytes: Uint8Array) {
    this.#bytes = bytes;
    this.#view = viewOf(bytes);
  }

  get isAtEnd(): boolean {
    return this.offset === this.#bytes.length;
  }

  u8(): number {
    return this.#bytes[this.#skip(1)];
  }

  u64(): number {
    return Number(this.#view.getBigUint64(this.#skip(8), true));
  }

  /** Reads an expiry time, which may be infinite but not NaN. */
  time(): number {
    const time = this.#view.getFloat64(this.#skip(8), true);
    if (Number.isNaN(time)) throw new Damage('an expiry time is not a number');
    return time;
  }

  text(maxBytes: number): string {
    const start = this.#skipSpan(maxBytes);
    if (!isWtf8(this.#bytes, start, this.offset)) throw new Damage('a string is malformed');
    return decodeText(this.#bytes, start, this.offset - start);
  }

  /** Reads a key. A key of bytes is a view of the body, not a copy. */
  key(field: Field): Plain {
    const key = this.#plain(field, Limit.KeyBytes);
    // Turn -0 into 0, since they are the same key.
    return key === 0 ? 0 : key;
  }

  /**
   * Reads a value in the form that `Subject.set` takes. JSON is parsed only to check it, and is returned as text. A
   * value whose codec is bound to a heap, as `structured` is, is returned decoded.
   */
  value(field: Field): unknown {
    const portable = field.bound?.portable;
    const plain = this.#plain(field, portable ? Bytes.MaxBody : Limit.ValueBytes);
    if (portable === undefined && field.type !== Type.Json) return plain;
    let value: unknown;
    try {
      value = portable ? portable.decode(plain as Uint8Array) : JSON.parse(plain as string);
    } catch (cause) {
      throw new Damage(`a ${field.name} value is malformed`, { cause });
    }
    if (value === undefined) throw new Damage('a value is undefined');
    return portable ? value : plain;
  }

  #plain(field: Field, maxBytes: number): Plain {
    const { type } = field;
    if (field.isNumeric) return field.load(this.#view, this.#skip(type < Type.F64 ? 4 : 8), this.#bytes);
    if (type === Type.String || type === Type.Json) return this.text(maxBytes);
    const start = this.#skipSpan(maxBytes);
    return this.#bytes.subarray(start, this.offset);
  }

  /** Skips a span, which is a `u32` length and that many bytes. Returns the offset at which those bytes start. */
  #skipSpan(maxBytes: number): number {
    const length = this.#view.getUint32(this.#skip(4), true);
    if (length > maxBytes) throw new Damage(`a field claims ${length} bytes, and the limit is ${maxBytes}`);
    return this.#skip(length);
  }

  #skip(length: number): number {
    const start = this.offset;
    if (length > this.#bytes.length - start) throw new Damage('a field runs past the end of its block');
    this.offset += length;
    return start;
  }
}
