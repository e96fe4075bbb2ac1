import { Limit, Op, Status } from '../../assembly/abi.js';
import { Type } from '../codec/field.js';
import type { Table } from '../core/map/table.js';
import { SharedMap } from './map.js';

/** The hot methods of a map from strings to numbers, apart from the others for the reason that `NarrowMap`'s are. */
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

/** Short enough to be within the limit whatever its characters. */
function isShort(key: unknown): boolean {
  return typeof key === 'string' && key.length <= Limit.KeyBytes / 4;
}
