// The variant of `SharedMap` for string keys and `number` values.

import { Limit, Op, Status } from '../../assembly/abi.js';
import { Type } from '../codec/field.js';
import type { Table } from '../core/map/table.js';
import { SharedMap } from './map.js';

/**
 * Overrides the hot methods for string keys and `number` values. As in `NarrowMap`, a class of their own keeps them
 * small enough to be inlined. A long key or a bad argument is passed to the general method.
 */
export class TextMap extends SharedMap<string, number> {
  readonly #table: Table;
  readonly #isFloat: boolean;

  constructor(table: Table) {
    super(table);
    this.#table = table;
    this.#isFloat = table.value.type === Type.F64;
  }

  override get(key: string): number | undefined {
    if (!isShort(key)) return super.get(key);
    return this.#table.findText(key) === Status.Absent ? undefined : this.#table.resultNumber();
  }

  override set(key: string, value: number): this {
    const table = this.#table;
    if (!isShort(key) || !(this.#isFloat ? typeof value === 'number' : table.value.is32(value)))
      return super.set(key, value);
    table.writeText(Op.Set, key, value);
    return this;
  }

  override add(key: string, delta: number): number {
    if (!isShort(key) || typeof delta !== 'number' || !(this.#isFloat || (delta | 0) === delta))
      return super.add(key, delta);
    this.#table.writeText(Op.Add, key, delta);
    return this.#table.resultNumber();
  }
}

/** Whether `key` is a string so short that its UTF-8 is within the limit for keys, whatever its characters. */
function isShort(key: unknown): boolean {
  return typeof key === 'string' && key.length <= Limit.KeyBytes / 4;
}
