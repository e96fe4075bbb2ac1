// A map's single-key operations on checked arguments: the traffic between registers and the core.
// No user code runs in here, so nothing can overwrite a register between its use and the call.

import { Kind, Op, Scratch, Shape, Status } from '../../assembly/abi.js';
import { Field, type Plain, Type } from '../codec/field.js';
import { byteLength, encodeKey, encodeText } from '../codec/text.js';
import type { Core } from './core.js';
import type { Handle, OpenObjects } from './objects.js';

/** Up to here a loop is quicker than a call to `set`. */
const SHORT_BYTES = 24;

function copyBytes(from: Uint8Array, to: Uint8Array, start: number): number {
  const { length } = from;
  if (length > SHORT_BYTES) to.set(from, start);
  else for (let i = 0; i < length; i++) to[start + i] = from[i];
  return length;
}

function writeBytes(plain: Plain, to: Uint8Array, start: number): number {
  return typeof plain === 'string' ? encodeText(plain, to, start) : copyBytes(plain as Uint8Array, to, start);
}

function samePlain(a: Plain, b: Plain): boolean {
  if (typeof a !== 'object') return a === b;
  const other = b as Uint8Array;
  return a.length === other.length && a.every((byte, index) => byte === other[index]);
}

export class Table {
  readonly core: Core;
  readonly handle: Handle;
  readonly key: Field;
  readonly value: Field;
  /** Whether keys and values both have 32 bits, and so can be passed as arguments. */
  readonly isNarrow: boolean;
  readonly #shape: Shape;

  constructor(handle: Handle, key: Field, value: Field) {
    this.core = handle.core;
    this.handle = handle;
    this.key = key;
    this.value = value;
    this.#shape = key.shape | value.shape;
    this.isNarrow = key.type < Type.F64 && value.type < Type.F64;
  }

  static open(
    objects: OpenObjects,
    kind: Kind,
    name: string,
    label: string,
    keyType: unknown,
    valueType: unknown,
  ): Table {
    const key = new Field(label, 'key', keyType);
    const value = new Field(label, 'value', valueType);
    const type =
      kind === Kind.Cell
        ? `cell<${value.name}>`
        : `${kind === Kind.Map ? 'map' : 'refMap'}<${key.name}, ${value.name}>`;
    // A RefMap's table holds entries, and those point to the values.
    const shape = key.shape | (kind === Kind.RefMap ? Shape.RecordValue : value.shape);
    return new Table(objects.open(name, label, { kind, type, shape }), key, value);
  }

  putKey(key: Plain): void {
    const { core } = this;
    if (typeof key === 'string') core.view.setUint32(Scratch.Key, encodeKey(key, core.keyBytes, core.keyWords), true);
    else if (this.key.isNumeric) this.key.storeNumber(core.view, Scratch.Key, key);
    else core.view.setUint32(Scratch.Key, copyBytes(key as Uint8Array, core.keyBytes, 0), true);
  }

  /** Call after `putKey`. */
  #putValue(value: Plain): void {
    if (this.value.isNumeric) this.value.storeNumber(this.core.view, Scratch.Value, value);
    else this.stage(value, this.#shape);
  }

  /** Makes the record for the next write. A large value goes straight into it. */
  stage(value: Plain, shape: Shape): void {
    const { core, handle } = this;
    let length = this.value.isNumeric ? 0 : (value as string | Uint8Array).length;
    if (typeof value === 'string' && 3 * length > Scratch.ValueCapacity) length = byteLength(value);
    const isLarge = length > Scratch.ValueCapacity;
    if (this.value.isNumeric) this.value.storeNumber(core.view, Scratch.Value, value);
    else if (!isLarge) length = writeBytes(value, core.valueBytes, 0);
    let status: Status;
    try {
      status = core.wasm.mapStage(shape, length);
      if (isLarge && status === Status.Ok) writeBytes(value, core.heapBytes, core.view.getUint32(Scratch.Result, true));
    } catch (error) {
      core.interrupted();
      throw error;
    }
    if (status < 0) throw handle.error(core.wasm.objectIsClosed(handle.address) ? Status.Closed : status);
  }

  /** The value that a call reported with `status`. */
  result(status: Status): Plain {
    const { core } = this;
    if (status !== Status.Pinned) return this.value.load(core.view, Scratch.Result, core.heapBytes);
    try {
      return this.value.load(core.view, Scratch.Result, core.heapBytes);
    } finally {
      this.finish();
    }
  }

  finish(): void {
    try {
      this.core.wasm.finish();
    } catch (error) {
      this.core.interrupted();
      throw error;
    }
  }

  #find(key: Plain): Status {
    this.putKey(key);
    return this.handle.check(this.core.wasm.mapGet(this.handle.address));
  }

  get(key: Plain): Plain | undefined {
    const status = this.#find(key);
    return status === Status.Absent ? undefined : this.result(status);
  }

  /** Copies a value's bytes if they fit. Returns their length either way. */
  getInto(key: Plain, out: Uint8Array): number | undefined {
    if (this.#find(key) === Status.Absent) return undefined;
    const { view, heapBytes } = this.core;
    try {
      const length = view.getUint32(Scratch.Result, true);
      const start = view.getUint32(Scratch.Result + 4, true);
      if (length <= out.length) out.set(heapBytes.subarray(start, start + length));
      return length;
    } finally {
      this.finish();
    }
  }

  /** For a narrow table: the value's bits as an unsigned number, or -1. */
  get32(key: number): number {
    const value = this.core.wasm.mapGet32(this.handle.address, key | 0);
    if (value < -1) throw this.handle.error(Status.Closed);
    return value;
  }

  has(key: Plain): boolean {
    const status = this.#find(key);
    if (status === Status.Pinned) this.finish();
    return status !== Status.Absent;
  }

  /** If the status is `Status.Pinned`, follow with `result`. */
  write(op: Op, key: Plain, value?: Plain): Status {
    if (this.isNarrow) return this.write32(op, key as number, (value ?? 0) as number);
    this.putKey(key);
    if (value !== undefined) this.#putValue(value);
    return this.#write(op);
  }

  write32(op: Op, key: number, value: number): Status {
    let status: Status;
    try {
      status = this.core.wasm.mapWrite32(this.handle.address, op, key | 0, value | 0);
    } catch (error) {
      this.core.interrupted();
      throw error;
    }
    return this.handle.check(status);
  }

  /** For string keys and values that are numbers, as are the next two. */
  findText(key: string): Status {
    const { core, handle } = this;
    return handle.check(core.wasm.mapGetText(handle.address, encodeKey(key, core.keyBytes, core.keyWords)));
  }

  writeText(op: Op, key: string, value: number): void {
    const { core, handle } = this;
    const length = encodeKey(key, core.keyBytes, core.keyWords);
    let status: Status;
    try {
      status = core.wasm.mapWriteText(handle.address, op, length, value);
    } catch (error) {
      core.interrupted();
      throw error;
    }
    handle.check(status);
  }

  resultNumber(): number {
    const { type } = this.value;
    if (type === Type.F64) return this.core.view.getFloat64(Scratch.Result, true);
    return type === Type.I32 ? this.result32 : this.result32 >>> 0;
  }

  get result32(): number {
    return this.core.view.getInt32(Scratch.Result, true);
  }

  #write(op: Op): Status {
    let status: Status;
    try {
      status = this.core.wasm.mapWrite(this.handle.address, op);
    } catch (error) {
      this.core.interrupted();
      throw error;
    }
    return this.handle.check(status);
  }

  /**
   * Stores `value` if the key is absent; otherwise returns the value that it has. Callers look
   * first, which takes no lock and needs no memory for a record that would be thrown away.
   */
  insert(key: Plain, value: Plain): Plain | undefined {
    const status = this.write(Op.Insert, key, value);
    return status === Status.Absent ? undefined : this.result(status);
  }

  /** `undefined` stands for absent, on either side. */
  compareAndSet(key: Plain, expected: Plain | undefined, next: Plain | undefined): boolean {
    if (expected === undefined) return !this.has(key) && (next === undefined || this.insert(key, next) === undefined);
    const op = next === undefined ? Op.RemoveIf : Op.ReplaceIf;
    if (!this.value.isNumeric) return this.#compareAndSetRecord(op, key, expected, next);
    this.value.storeNumber(this.core.view, Scratch.Expected, expected);
    return this.write(op, key, next) === Status.Present;
  }

  /** Compares outside the lock, then has the core check that the record is still the same one. */
  #compareAndSetRecord(op: Op, key: Plain, expected: Plain, next: Plain | undefined): boolean {
    const { core, handle } = this;
    this.putKey(key);
    for (;;) {
      if (next !== undefined) this.stage(next, this.#shape);
      let status = core.wasm.mapGet(handle.address);
      let matches = false;
      try {
        matches = status === Status.Pinned && samePlain(this.result(Status.Present), expected);
      } finally {
        if (!matches) this.finish();
      }
      handle.check(status);
      if (!matches) return false;
      core.view.setUint32(Scratch.Expected, core.view.getUint32(Scratch.Result + 4, true), true);
      status = this.#write(op);
      if (status !== Status.Mismatch) return status === Status.Present;
    }
  }
}
