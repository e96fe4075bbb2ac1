import { Op, Status } from '../../assembly/abi.js';
import { Type } from '../codec/field.js';
import type { Table } from '../core/table.js';
import { SharedMap } from './map.js';

/**
 * The hot methods of a map with 32-bit keys and values. As a class of their own they have their own
 * type feedback, and stay small enough to be inlined into the caller's loop, down to the call into
 * the core, whatever other maps the program uses. Bad arguments go to the general methods for their errors.
 */
export class NarrowMap extends SharedMap<number, number> {
  readonly #table: Table;
  readonly #signedKeys: boolean;
  readonly #signedValues: boolean;

  constructor(table: Table) {
    super(table);
    this.#table = table;
    this.#signedKeys = table.key.type === Type.I32;
    this.#signedValues = table.value.type === Type.I32;
  }

  override get(key: number): number | undefined {
    if (!is32(key, this.#signedKeys)) return super.get(key);
    const bits = this.#table.get32(key);
    if (bits < 0) return undefined;
    return this.#signedValues ? bits | 0 : bits;
  }

  override has(key: number): boolean {
    return is32(key, this.#signedKeys) ? this.#table.get32(key) >= 0 : super.has(key);
  }

  override set(key: number, value: number): this {
    if (!is32(key, this.#signedKeys) || !is32(value, this.#signedValues)) return super.set(key, value);
    this.#table.write32(Op.Set, key, value);
    return this;
  }

  override add(key: number, delta: number): number {
    if (!is32(key, this.#signedKeys) || !is32(delta, true)) return super.add(key, delta);
    this.#table.write32(Op.Add, key, delta);
    const bits = this.#table.result32;
    return this.#signedValues ? bits : bits >>> 0;
  }

  override delete(key: number): boolean {
    return is32(key, this.#signedKeys) ? this.#table.write32(Op.Remove, key, 0) === Status.Present : super.delete(key);
  }
}

function is32(value: unknown, signed: boolean): boolean {
  return typeof value === 'number' && (signed ? value | 0 : value >>> 0) === value;
}
