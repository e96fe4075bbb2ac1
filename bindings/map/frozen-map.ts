// The variant of `SharedMap` for the `frozen` option.

import { type Field, isolate } from '../codec/field.js';
import type { NumericArray } from '../codec/types.js';
import { checkList } from '../core/map/batch.js';
import type { DecodedLimits } from '../core/map/decoded-values.js';
import { FrozenValues, MapRecords } from '../core/map/frozen.js';
import type { Table } from '../core/map/table.js';
import { checkFunction } from '../errors/arguments.js';
import { SharedMap } from './map.js';

/** A map that was opened with `frozen`: lookups return the same frozen object for as long as a value is unchanged. */
export class FrozenMap extends SharedMap<unknown, unknown> {
  readonly #key: Field;
  readonly #value: Field;
  readonly #values: FrozenValues;

  constructor(table: Table, valueType: unknown, limits: DecodedLimits) {
    super(table);
    this.#key = table.key;
    this.#value = table.value;
    this.#values = FrozenValues.open(table, new MapRecords(table), valueType, limits);
  }

  override get(key: unknown): unknown {
    return this.#values.get(this.#key.prepare(key));
  }

  override getMany(keys: ArrayLike<unknown>, out?: NumericArray<unknown>): never {
    if (out !== undefined) return super.getMany(keys, out);
    return Array.from(checkList(`${this.#key.label}: the keys`, keys), (key) => this.get(key)) as never;
  }

  override getOrInsert(key: unknown, value: unknown): unknown {
    // A bad value must throw even if the key is present, as in an ordinary map.
    this.#value.prepare(value);
    return this.getOrInsertComputed(key, () => value);
  }

  override getOrInsertComputed(key: unknown, compute: (key: unknown) => unknown): unknown {
    if (typeof compute !== 'function') checkFunction(`${this.#key.label}: the callback`, compute);
    const present = this.get(key);
    if (present !== undefined) return present;
    const own = isolate(this.#key.prepare(key));
    const stored = super.getOrInsert(own, compute(key));
    return this.#values.copyOf(own, stored);
  }

  override clear(): void {
    super.clear();
    this.#values.clear();
  }

  override destroy(): void {
    super.destroy();
    this.#values.clear();
  }
}
