// Writing the fields of a block's body.

import { type Field, type Plain, Type } from '../codec/field.js';
import { byteLength, encodeText } from '../codec/text.js';
import { Bytes, viewOf } from './format.js';

const USUAL_BYTES = 2 * Bytes.FullBody;
/** Room that is kept free after each string or run of bytes, so that writing the numbers after it needs no check. */
const SPARE_BYTES = 32;

export class BodyWriter {
  length = 0;
  readonly #label: string;
  #bytes = new Uint8Array(USUAL_BYTES);
  #view = viewOf(this.#bytes);

  constructor(label: string) {
    this.#label = label;
  }

  u8(value: number): void {
    this.#bytes[this.length++] = value;
  }

  u64(value: number): void {
    this.#view.setBigUint64(this.length, BigInt(value), true);
    this.length += 8;
  }

  f64(value: number): void {
    this.#view.setFloat64(this.length, value, true);
    this.length += 8;
  }

  text(text: string): void {
    // A UTF-16 unit takes at most 3 bytes. That bound saves measuring a short text, but is too wasteful for a long one.
    this.#reserve(text.length < Bytes.FullBody / 4 ? 3 * text.length : byteLength(text));
    this.#endSpan(encodeText(text, this.#bytes, this.length + 4));
  }

  field(field: Field, plain: Plain): void {
    if (typeof plain === 'string') {
      this.text(plain);
    } else if (typeof plain === 'object') {
      this.#reserve(plain.length);
      this.#bytes.set(plain, this.length + 4);
      this.#endSpan(plain.length);
    } else {
      field.storeNumber(this.#view, this.length, plain);
      this.length += field.type < Type.F64 ? 4 : 8;
    }
  }

  /** Returns the body written so far, and starts the next. The result is valid only until the next write. */
  take(): Uint8Array {
    const body = this.#bytes.subarray(0, this.length);
    this.length = 0;
    if (this.#bytes.length > USUAL_BYTES) this.#resize(USUAL_BYTES);
    return body;
  }

  #endSpan(length: number): void {
    this.#view.setUint32(this.length, length, true);
    this.length += 4 + length;
  }

  #reserve(length: number): void {
    const needed = this.length + length + SPARE_BYTES;
    if (needed > Bytes.MaxBody) {
      throw new RangeError(`${this.#label}: a value of ${length} bytes is too large for a snapshot`);
    }
    if (needed > this.#bytes.length) this.#resize(needed);
  }

  #resize(capacity: number): void {
    const bytes = new Uint8Array(capacity);
    bytes.set(this.#bytes.subarray(0, this.length));
    this.#bytes = bytes;
    this.#view = viewOf(bytes);
  }
}
