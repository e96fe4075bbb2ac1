// The variant of `SharedMap` for "narrow" maps, whose keys and values both have 32 bits.

import { Narrow, Status } from '../../assembly/abi.js';
import { Type } from '../codec/field.js';
import type { Table } from '../core/map/table.js';
import { SharedMap } from './map.js';

/**
 * Overrides the hot methods for 32-bit keys and values. In a class of their own, they get their own type feedback in
 * the engine, and stay small enough to be inlined into the caller's loop, down to the call into the core, whatever
 * other maps the program uses. A bad argument is passed to the general method, which throws the error.
 *
 * The core returns a value's bits directly. One bit pattern, `Narrow.Unusual`, means that the status must be read: the
 * key is absent, the call has failed, or the value really has those bits.
 */
export class NarrowMap extends SharedMap<number, number> {
  readonly #table: Table;
  // These are numbers, because optimised code tests a number faster than a boolean.
  readonly #keyType: Type;
  readonly #valueType: Type;

  constructor(table: Table) {
    super(table);
    this.#table = table;
    this.#keyType = table.key.type;
    this.#valueType = table.value.type;
  }

  override get(key: number): number | undefined {
    if (typeof key !== 'number' || (this.#keyType === Type.U32 ? key >>> 0 : key | 0) !== key) return super.get(key);
    const bits = this.#table.get32(key);
    if (bits === Narrow.Unusual && !this.#table.wasPresent()) return undefined;
    return this.#valueType === Type.U32 ? bits >>> 0 : bits;
  }

  override has(key: number): boolean {
    if (!is32(key, this.#keyType)) return super.has(key);
    return this.#table.get32(key) !== Narrow.Unusual || this.#table.wasPresent();
  }

  override set(key: number, value: number): this {
    if (!is32(key, this.#keyType) || !is32(value, this.#valueType)) return super.set(key, value);
    if (this.#table.set32(key, value) === Narrow.Unusual) this.#table.checkDetail();
    return this;
  }

  override add(key: number, delta: number): number {
    if (!is32(key, this.#keyType) || !is32(delta, Type.I32)) return super.add(key, delta);
    const bits = this.#table.add32(key, delta);
    if (bits === Narrow.Unusual) this.#table.checkDetail();
    return this.#valueType === Type.I32 ? bits : bits >>> 0;
  }

  override delete(key: number): boolean {
    if (!is32(key, this.#keyType)) return super.delete(key);
    const status = this.#table.delete32(key);
    return status === Status.Present || this.#table.handle.check(status) === Status.Present;
  }
}

const is32 = (value: unknown, type: Type): boolean =>
  typeof value === 'number' && (type === Type.U32 ? value >>> 0 : value | 0) === value;
