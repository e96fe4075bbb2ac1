// `Table`: a map's single-key operations on checked arguments. Each writes its arguments to the registers (see
// core.ts), calls the core, and reads the result. None of the user's code runs here, so nothing can overwrite a
// register in between.
//
// Each `try` spans all the time in which its operation holds a lock, a pin or a staged record. Its `catch` is for stack
// overflows, and cannot be moved into a function; see wasm/calls.ts.

import { Kind, Op, Scratch, Shape, Status } from '../../../assembly/abi.js';
import { Field, type Plain, samePlain, Type } from '../../codec/field.js';
import { byteLength, encodeKey, encodeText } from '../../codec/text.js';
import { fill, lengthOf } from '../../errors/arrays.js';
import type { Core } from '../core.js';
import type { Handle, OpenObjects } from '../objects/objects.js';

/** Up to this length, copying in a loop is quicker than calling `set`. */
const SHORT_BYTES = 24;

function copyBytes(from: Uint8Array, to: Uint8Array, start: number): number {
  const length = lengthOf(from);
  if (length > SHORT_BYTES) to.set(from, start);
  else for (let i = 0; i < length; i++) to[start + i] = from[i];
  return length;
}

function writeBytes(plain: Plain, to: Uint8Array, start: number): number {
  return typeof plain === 'string' ? encodeText(plain, to, start) : copyBytes(plain as Uint8Array, to, start);
}

export class Table {
  readonly core: Core;
  readonly handle: Handle;
  readonly key: Field;
  readonly value: Field;
  /** Whether keys and values both have 32 bits, and so can be passed as arguments. */
  readonly isNarrow: boolean;
  /** For a cache, only `putKey`, `stage` and `result` apply; cache/cache.ts has its operations. */
  readonly isCache: boolean;
  readonly #shape: Shape;

  constructor(handle: Handle, key: Field, value: Field, isCache = false) {
    this.core = handle.core;
    this.handle = handle;
    this.key = key;
    this.value = value;
    this.isCache = isCache;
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
    const value = new Field(label, 'value', valueType, objects.heap);
    const type =
      kind === Kind.Cell
        ? `cell<${value.name}>`
        : `${kind === Kind.Map ? 'map' : 'refMap'}<${key.name}, ${value.name}>`;
    // A RefMap's table holds entries, and those point to the values.
    const shape = key.shape | (kind === Kind.RefMap ? Shape.RecordValue : value.shape);
    return new Table(objects.open(name, label, { kind, type, shape }), key, value);
  }

  /** Writes the key to the registers, for the next call into the core. */
  putKey(key: Plain): void {
    const { core } = this;
    if (typeof key === 'string') core.view.setUint32(Scratch.Key, encodeKey(key, core.keyBytes, core.keyWords), true);
    else if (this.key.isNumeric) this.key.storeNumber(core.view, Scratch.Key, key);
    else core.view.setUint32(Scratch.Key, copyBytes(key as Uint8Array, core.keyBytes, 0), true);
  }

  /**
   * Allocates and fills the record that the next write will publish. A value that is too large for the scratch area is
   * written straight into the record. The caller must have the `try` that wasm/calls.ts describes.
   */
  stage(value: Plain, shape: Shape): Status {
    const { core, handle } = this;
    let length = typeof value === 'object' ? lengthOf(value) : 0;
    if (typeof value === 'string' && 3 * value.length > Scratch.ValueCapacity) length = byteLength(value);
    const isLarge = length > Scratch.ValueCapacity;
    if (this.value.isNumeric) this.value.storeNumber(core.view, Scratch.Value, value);
    else if (!isLarge) length = writeBytes(value, core.valueBytes, 0);
    const status = core.wasm.mapStage(shape, length);
    if (status < 0) return core.wasm.objectIsClosed(handle.address) ? Status.Closed : status;
    if (!isLarge) return status;
    // The view ends with the record, because another thread can lengthen an array that is in a growable buffer.
    const start = core.view.getUint32(Scratch.Result, true);
    writeBytes(value, core.heapBytes.subarray(start, start + length), 0);
    return status;
  }

  /**
   * Copies out the value that a call has just returned with `status`. After `Status.Pinned` it also unpins the thread,
   * and must then run inside that call's `try`.
   */
  result(status: Status): Plain {
    const { core } = this;
    const value = this.value.load(core.view, Scratch.Result, core.heapBytes);
    if (status === Status.Pinned) core.wasm.finish();
    return value;
  }

  get(key: Plain): Plain | undefined {
    const { core, handle } = this;
    let status: Status;
    this.putKey(key);
    try {
      status = core.wasm.mapGet(handle.address);
      if (status > 0) return this.result(status);
    } catch (error) {
      core.wasm = core.repairing;
      core.abandon();
      throw error;
    }
    handle.check(status);
    return undefined;
  }

  /** Copies a value's bytes to `out` if they fit. Returns their length either way, or `undefined` for an absent key. */
  getInto(key: Plain, out: Uint8Array): number | undefined {
    const { core, handle } = this;
    let status: Status;
    this.putKey(key);
    try {
      status = core.wasm.mapGet(handle.address);
      if (status > 0) {
        const length = core.view.getUint32(Scratch.Result, true);
        const start = core.view.getUint32(Scratch.Result + 4, true);
        if (length <= lengthOf(out)) fill(out, core.heapBytes.subarray(start, start + length));
        core.wasm.finish();
        return length;
      }
    } catch (error) {
      core.wasm = core.repairing;
      core.abandon();
      throw error;
    }
    handle.check(status);
    return undefined;
  }

  /** For a narrow table: the value's bits. If they equal `Narrow.Unusual`, call `wasPresent` to see what they mean. */
  get32(key: number): number {
    const { core } = this;
    try {
      return core.wasm.mapGet32(this.handle.address, key | 0);
    } catch (error) {
      core.wasm = core.repairing;
      core.abandon();
      throw error;
    }
  }

  wasPresent(): boolean {
    return this.checkDetail() === Status.Present;
  }

  /** Returns the status of the call that has just returned `Narrow.Unusual`. Throws if it is a failure. */
  checkDetail(): Status {
    return this.handle.check(this.core.words[Scratch.Detail / 4]);
  }

  has(key: Plain): boolean {
    const { core, handle } = this;
    let status: Status;
    this.putKey(key);
    try {
      status = core.wasm.mapGet(handle.address);
      if (status === Status.Pinned) core.wasm.finish();
    } catch (error) {
      core.wasm = core.repairing;
      core.abandon();
      throw error;
    }
    return handle.check(status) !== Status.Absent;
  }

  /** Applies `op`, and throws if it fails. `Op.Insert` and `Op.Take` return a value, and need `exchange` instead. */
  write(op: Op, key: Plain, value?: Plain): Status {
    if (this.isNarrow) return this.write32(op, key as number, (value ?? 0) as number);
    const { core } = this;
    let status: Status;
    try {
      status = this.#write(op, key, value);
    } catch (error) {
      core.wasm = core.repairing;
      core.abandon();
      core.alertWatchers();
      throw error;
    }
    return this.handle.check(status);
  }

  /**
   * Applies `Op.Insert` or `Op.Take`, and returns the value that the key had. Callers look the key up before they
   * insert, because a lookup takes no lock and allocates no record that would be thrown away.
   */
  exchange(op: Op, key: Plain, value?: Plain): Plain | undefined {
    const { core } = this;
    let status: Status;
    try {
      status = this.#write(op, key, value);
      if (status > 0) return this.result(status);
    } catch (error) {
      core.wasm = core.repairing;
      core.abandon();
      core.alertWatchers();
      throw error;
    }
    this.handle.check(status);
    return undefined;
  }

  #write(op: Op, key: Plain, value: Plain | undefined): Status {
    const { core } = this;
    this.putKey(key);
    if (value !== undefined && this.value.isNumeric) {
      this.value.storeNumber(core.view, Scratch.Value, value);
    } else if (value !== undefined) {
      const status = this.stage(value, this.#shape);
      if (status < 0) return status;
    }
    return core.wasm.mapWrite(this.handle.address, op);
  }

  write32(op: Op, key: number, value: number): Status {
    const { core } = this;
    let status: Status;
    try {
      status = core.wasm.mapWrite32(this.handle.address, op, key | 0, value | 0);
    } catch (error) {
      core.wasm = core.repairing;
      core.abandon();
      core.alertWatchers();
      throw error;
    }
    return this.handle.check(status);
  }

  /** For a narrow table: stores the value. If this returns `Narrow.Unusual`, call `checkDetail`. */
  set32(key: number, value: number): number {
    const { core } = this;
    try {
      return core.wasm.mapSet32(this.handle.address, key | 0, value | 0);
    } catch (error) {
      core.wasm = core.repairing;
      core.abandon();
      core.alertWatchers();
      throw error;
    }
  }

  /** For a narrow table: adds, and returns the bits of the sum. If they equal `Narrow.Unusual`, call `checkDetail`. */
  add32(key: number, delta: number): number {
    const { core } = this;
    try {
      return core.wasm.mapAdd32(this.handle.address, key | 0, delta | 0);
    } catch (error) {
      core.wasm = core.repairing;
      core.abandon();
      core.alertWatchers();
      throw error;
    }
  }

  /** For a narrow table: removes the key. The caller must check the status. */
  delete32(key: number): Status {
    const { core } = this;
    try {
      return core.wasm.mapDelete32(this.handle.address, key | 0);
    } catch (error) {
      core.wasm = core.repairing;
      core.abandon();
      core.alertWatchers();
      throw error;
    }
  }

  /** For string keys and `number` values: looks the key up. `resultNumber` then gives the value. */
  findText(key: string): Status {
    const { core, handle } = this;
    const length = encodeKey(key, core.keyBytes, core.keyWords);
    let status: Status;
    try {
      status = core.wasm.mapGetText(handle.address, length);
    } catch (error) {
      core.wasm = core.repairing;
      core.abandon();
      throw error;
    }
    return handle.check(status);
  }

  /** For string keys and `number` values: sets or adds. After `Op.Add`, `resultNumber` gives the sum. */
  writeText(op: Op, key: string, value: number): void {
    const { core, handle } = this;
    const length = encodeKey(key, core.keyBytes, core.keyWords);
    let status: Status;
    try {
      status = core.wasm.mapWriteText(handle.address, op, length, value);
    } catch (error) {
      core.wasm = core.repairing;
      core.abandon();
      core.alertWatchers();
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

  /** Stores `next` if the key's value is `expected`. For both, `undefined` means that the key is absent. */
  compareAndSet(key: Plain, expected: Plain | undefined, next: Plain | undefined): boolean {
    if (expected === undefined) {
      return !this.has(key) && (next === undefined || this.exchange(Op.Insert, key, next) === undefined);
    }
    const { core } = this;
    const op = next === undefined ? Op.RemoveIf : Op.ReplaceIf;
    if (this.value.isNumeric) {
      this.value.storeNumber(core.view, Scratch.Expected, expected);
      return this.write(op, key, next) === Status.Present;
    }
    let status: Status;
    this.putKey(key);
    try {
      do status = this.#compareAndSetRecord(op, expected, next);
      while (status === Status.Mismatch);
    } catch (error) {
      core.wasm = core.repairing;
      core.abandon();
      core.alertWatchers();
      throw error;
    }
    return this.handle.check(status) === Status.Present;
  }

  /**
   * Compares the value without a lock, and then has the core write only if the key still has the same record. Returns
   * `Status.Mismatch` if the record was replaced in between, and the caller then tries again.
   */
  #compareAndSetRecord(op: Op, expected: Plain, next: Plain | undefined): Status {
    const { core, handle } = this;
    let status = next === undefined ? Status.Ok : this.stage(next, this.#shape);
    if (status < 0) return status;
    status = core.wasm.mapGet(handle.address);
    if (status !== Status.Pinned || !samePlain(this.result(Status.Present), expected)) {
      core.wasm.finish();
      // A failure is passed on, and a different value is reported as `Status.Absent`.
      return Math.min(status, Status.Absent);
    }
    core.view.setUint32(Scratch.Expected, core.view.getUint32(Scratch.Result + 4, true), true);
    return core.wasm.mapWrite(handle.address, op);
  }
}
