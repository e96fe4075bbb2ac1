import { MapStat, Op, Status } from '../../assembly/abi.js';
import { type Field, isolate, type Plain, Type } from '../codec/field.js';
import type { ColumnOf, Numeric, NumericArray, Settled, Storable, WatchOptions } from '../codec/types.js';
import { checkList, checkOutput, getMany, writeMany } from '../core/map/batch.js';
import { decodeBuffered, readInPlace } from '../core/map/buffered-read.js';
import { type Column, ColumnReader, columnType, isNumeric, readColumns } from '../core/map/columns.js';
import { Columns, scan } from '../core/map/listing.js';
import type { Table } from '../core/map/table.js';
import { Watcher } from '../core/map/watch.js';
import { checkFunction, checkInteger, checkOptions, checkSignal, isThenable, wrongType } from '../errors/arguments.js';
import { isBytes, lengthOf } from '../errors/arrays.js';
import { display, INSPECT, type InspectArguments } from '../errors/inspect.js';
import { iterate } from './iterator.js';

/** A page of entries, and where the next one starts. */
export interface ScanResult<K, V> {
  entries: [K, V][];
  /** Pass it to `scan`, on any thread. `undefined` at the end. */
  cursor: string | undefined;
}

/** Exact when no write is under way. */
export interface MapStats {
  size: number;
  /** Slots, used or not. */
  slots: number;
  /** `size / slots`. */
  loadFactor: number;
  segments: number;
  /** The directory, its counts and the segments, without the records that hold strings, bytes and JSON. */
  bytes: number;
  /** How often a key has been moved to its other bucket. */
  displacements: number;
  splits: number;
  merges: number;
  /** Buckets for keys that fitted in neither of their own. Almost always 0. */
  overflowBuckets: number;
}

/** @internal How the package's other entries get at a map's insides. */
export const mapTables = new WeakMap<object, Table>();

export const MAX_CAPACITY = 2 ** 32 - 1;
const DEFAULT_SCAN_LIMIT = 1000;
const SHOWN_ENTRIES = 10;

function visitColumns<M>(
  { keys, values, count }: ColumnReader,
  visit: (value: unknown, key: unknown, map: M) => void,
  map: M,
): void {
  for (let index = 0; index < count; index++) visit(values[index], keys[index], map);
}

/**
 * A map that every thread of a heap reads and writes. Get one from `heap.map`.
 *
 * Each operation on one key is atomic. Reads take no lock and never wait. A write may wait briefly
 * for another write to the same small part of the table, and may throw `ERR_HEAP_FULL`.
 */
export class SharedMap<K, V> implements Iterable<[K, V]> {
  /** The name under which every thread opens this map. */
  readonly name: string;
  readonly #table: Table;
  readonly #key: Field;
  readonly #value: Field;

  /** @internal */
  constructor(table: Table) {
    this.name = table.handle.name;
    this.#table = table;
    mapTables.set(this, table);
    this.#key = table.key;
    this.#value = table.value;
  }

  /** The number of keys; exact when no write is under way. Sums one counter per 1,500 keys or so. */
  get size(): number {
    const { core, handle } = this.#table;
    return handle.check(core.wasm.mapSize(handle.address));
  }

  /** A copy of the key's value, or `undefined`. */
  get(key: K): V | undefined {
    const plainKey = this.#key.prepare(key);
    const { bound } = this.#value;
    return bound
      ? (decodeBuffered(this.#table, plainKey, bound) as V | undefined)
      : this.#revive(this.#table.get(plainKey));
  }

  #revive(plain: Plain | undefined): V | undefined {
    return plain === undefined ? undefined : (this.#value.revive(plain) as V);
  }

  /**
   * For `'bytes'` values: copies the key's value to the start of `out`, and returns its length, or
   * `undefined`. Much quicker than `get`, which has to allocate a buffer.
   */
  getInto(this: SharedMap<K, Uint8Array>, key: K, out: Uint8Array): number | undefined {
    const { label, name, type } = this.#value;
    if (type !== Type.Bytes) throw new TypeError(`${label}: getInto needs bytes values, and these are ${name}`);
    if (!isBytes(out)) throw wrongType(`${label}: the output`, 'a Uint8Array', out);
    const length = this.#table.getInto(this.#key.prepare(key), out);
    if (length === undefined || length <= lengthOf(out)) return length;
    throw new RangeError(`${label}: the value has ${length} bytes, and the output has room for ${lengthOf(out)}`);
  }

  /**
   * For `'bytes'` values: calls `use` on the stored bytes themselves, and returns its result, or `undefined`
   * for an absent key. The view is good only during that call, which is a read section. Do not write to it.
   */
  read<R>(this: SharedMap<K, Uint8Array>, key: K, use: (view: Uint8Array) => R): R | undefined {
    const { label, name, type } = this.#value;
    if (type !== Type.Bytes) throw new TypeError(`${label}: read needs bytes values, and these are ${name}`);
    if (typeof use !== 'function') checkFunction(`${label}: the callback`, use);
    const result = readInPlace(this.#table, this.#key.prepare(key), use);
    if (typeof result !== 'object' || !isThenable(result)) return result;
    throw new TypeError(`${label}: read's callback returned a promise, and the view is good only during the call`);
  }

  /** Whether the key is present. */
  has(key: K): boolean {
    return this.#table.has(this.#key.prepare(key));
  }

  /** Stores a copy of `value` under the key. */
  set<Then = never>(key: K, value: Settled<Storable<V>, Then>): this {
    const plain = this.#value.prepare(value);
    this.#table.write(Op.Set, this.#key.prepare(key), plain);
    return this;
  }

  /** Removes the key. True if it was present. Works on a full heap. */
  delete(key: K): boolean {
    return this.#table.write(Op.Remove, this.#key.prepare(key)) === Status.Present;
  }

  /** Removes the key and returns its value. Of several threads, exactly one gets it. */
  take(key: K): V | undefined {
    const table = this.#table;
    const plainKey = this.#key.prepare(key);
    if (this.#value.type !== Type.Custom) return this.#revive(table.exchange(Op.Take, plainKey));
    // A codec may throw, and then the entry must still be there.
    let taken: V | undefined;
    this.update(key, (value) => {
      taken = value;
      return undefined;
    });
    return taken;
  }

  /** Removes all keys at one instant, and gives up the room from `reserve`. Works on a full heap. */
  clear(): void {
    const { core, handle } = this.#table;
    handle.check(core.wasm.mapClear(handle.address));
  }

  /** Stores `value` only if the key is absent. Of several threads, exactly one gets `true`. */
  setIfAbsent<Then = never>(key: K, value: Settled<Storable<V>, Then>): boolean {
    const plain = this.#value.prepare(value);
    return this.#table.compareAndSet(this.#key.prepare(key), undefined, plain);
  }

  /** The key's value, which is `value` if the key was absent. All racers get the winner's. */
  getOrInsert<Then = never>(key: K, value: Settled<V, Then>): V;
  /** Bytes that may be in shared memory can come back as they are. */
  getOrInsert<Then = never>(key: K, value: Settled<Storable<V>, Then>): Storable<V>;
  getOrInsert(key: K, value: Storable<V>): Storable<V> {
    const plain = this.#value.prepare(value);
    const plainKey = this.#key.prepare(key);
    const present = this.#table.get(plainKey) ?? this.#table.exchange(Op.Insert, plainKey, plain);
    return present === undefined ? value : (this.#value.revive(present) as V);
  }

  /**
   * As `getOrInsert`, calling `compute` only if the key is absent. Racers may each call it; one
   * result is stored and all get that one. To compute a value just once, use a `RefMap`.
   */
  getOrInsertComputed<Then = never>(key: K, compute: (key: K) => Settled<V, Then>): V;
  /** Bytes that may be in shared memory can come back as they are. */
  getOrInsertComputed<Then = never>(key: K, compute: (key: K) => Settled<Storable<V>, Then>): Storable<V>;
  getOrInsertComputed(key: K, compute: (key: K) => Storable<V>): Storable<V> {
    if (typeof compute !== 'function') checkFunction(`${this.#key.label}: the callback`, compute);
    const plainKey = isolate(this.#key.prepare(key));
    const present = this.#table.get(plainKey);
    return present === undefined ? this.getOrInsert(plainKey as K, compute(key)) : (this.#value.revive(present) as V);
  }

  /** Adds to a numeric value and returns the sum. An absent key counts as 0, and integers wrap. */
  add(key: K, delta: Numeric<V>): V {
    const table = this.#table;
    return table.result(table.write(Op.Add, this.#key.prepare(key), this.#value.prepareDelta(delta))) as V;
  }

  /**
   * Stores `next` if the key's value is `expected`, and says whether it did. Values are compared as
   * they are stored. `undefined` stands for absent, on either side.
   */
  compareAndSet<Then = never>(
    key: K,
    expected: Settled<Storable<V> | undefined, Then>,
    next: Settled<Storable<V> | undefined, Then>,
  ): boolean {
    const plainExpected = expected === undefined ? undefined : isolate(this.#value.prepare(expected));
    const plainNext = next === undefined ? undefined : this.#value.prepare(next);
    return this.#table.compareAndSet(this.#key.prepare(key), plainExpected, plainNext);
  }

  /**
   * Replaces the key's value with what `change` makes of it, atomically, and returns that.
   * `undefined` stands for absent, on either side. `change` runs under no lock and may use the map;
   * it runs again if the key's value has changed meanwhile, so quicker writers can starve a slow one.
   */
  update<R extends Storable<V> | undefined, Then = never>(
    key: K,
    change: (value: V | undefined, key: K) => Settled<R, Then>,
  ): R {
    if (typeof change !== 'function') checkFunction(`${this.#key.label}: the callback`, change);
    const plainKey = isolate(this.#key.prepare(key));
    for (;;) {
      const present = this.#table.get(plainKey);
      const next = change(present === undefined ? undefined : this.#revive(isolate(present)), key);
      const plainNext = next === undefined ? undefined : this.#value.prepare(next);
      if (this.#table.compareAndSet(plainKey, present, plainNext)) return next as R;
    }
  }

  /** The keys' values, with `undefined` for absent keys. Each key is read atomically; the batch is not. */
  getMany(keys: ArrayLike<K>): (V | undefined)[];
  /** Writes the keys' values into `out`, with `missing` (by default 0) for absent keys, and returns `out`. */
  getMany<Out extends NumericArray<V>>(keys: ArrayLike<K>, out: Out, missing?: V): Out;
  getMany(keys: ArrayLike<K>, out?: NumericArray<V>, missing?: V): ArrayLike<unknown> {
    const { label, type } = this.#value;
    const list = checkList(`${label}: the keys`, keys);
    if (out === undefined) return getMany(this.#table, list);
    const column = checkOutput(`${label}: the output`, this.#value, out, list.length);
    const zero = type > Type.F64 ? 0n : 0;
    // A Float64Array can mark absent keys with a number that no integer value can be, such as NaN.
    const isMark = type < Type.F64 && column.BYTES_PER_ELEMENT === 8 && typeof missing === 'number';
    getMany(this.#table, list, column, isMark ? missing : this.#value.prepare(missing === undefined ? zero : missing));
    return out as ArrayLike<unknown>;
  }

  /** Sets each key to its value, in order. If the heap fills up, the error's `completed` says how many were set. */
  setMany<Then = never>(keys: ArrayLike<K>, values: ArrayLike<Settled<Storable<V>, Then>>): this {
    const { label } = this.#key;
    writeMany(this.#table, Op.Set, checkList(`${label}: the keys`, keys), checkList(`${label}: the values`, values));
    return this;
  }

  /** Adds each delta, or the one delta, to its key's value, in order; otherwise as `setMany`. */
  addMany(keys: ArrayLike<K>, deltas: ArrayLike<Numeric<V>> | Numeric<V>): this {
    const { label } = this.#key;
    if (!this.#value.isNumeric) this.#value.prepareDelta(deltas);
    const list = checkList(`${label}: the keys`, keys);
    const isOne = typeof deltas === 'number' || typeof deltas === 'bigint';
    const column = isOne
      ? new (columnType(this.#value))(list.length).fill(this.#value.prepareDelta(deltas) as number)
      : checkList(`${label}: the deltas`, deltas);
    writeMany(this.#table, Op.Add, list, column);
    return this;
  }

  /**
   * The entries, in no set order. A key that stays in the map throughout appears exactly once,
   * whatever other threads do. Entries are copied out a few thousand at a time, so one that is
   * changed or deleted during the loop may still appear as it was. An unfinished iterator holds
   * nothing that another thread needs.
   */
  entries(): IterableIterator<[K, V]> {
    return iterate(this.#table, Columns.Entries);
  }

  /** The keys; see `entries`. */
  keys(): IterableIterator<K> {
    return iterate(this.#table, Columns.Keys);
  }

  /** The values; see `entries`. */
  values(): IterableIterator<V> {
    return iterate(this.#table, Columns.Values);
  }

  [Symbol.iterator](): IterableIterator<[K, V]> {
    return this.entries();
  }

  /** Calls `visit` for each entry; see `entries`. */
  forEach(visit: (value: V, key: K, map: this) => void, thisArg?: unknown): void {
    checkFunction(`${this.#key.label}: the callback`, visit);
    const call = (thisArg === undefined ? visit : visit.bind(thisArg)) as (
      value: unknown,
      key: unknown,
      map: this,
    ) => void;
    if (!isNumeric(this.#table)) {
      for (const [key, value] of this.entries()) call(value, key, this);
      return;
    }
    const reader = new ColumnReader(this.#table);
    while (reader.read(0)) visitColumns(reader, call, this);
  }

  /** All keys, and their values in the same order: typed arrays for numeric types, and otherwise arrays. See `entries`. */
  columns(): { keys: ColumnOf<K>; values: ColumnOf<V> } {
    if (isNumeric(this.#table)) return readColumns(this.#table, this.size) as never;
    const [keys, values]: unknown[][] = [[], []];
    for (const [key, value] of this.entries()) {
      keys.push(key);
      values.push(value);
    }
    const typed = (field: Field, list: unknown[]): unknown[] | Column =>
      field.isNumeric ? new (columnType(field))(list as number[]) : list;
    return { keys: typed(this.#key, keys), values: typed(this.#value, values) } as never;
  }

  /**
   * Up to `limit` entries (by default 1,000), and a cursor from which any thread can go on, at any
   * time. A whole scan makes the same promise as `entries`.
   */
  scan(cursor?: string, limit: number = DEFAULT_SCAN_LIMIT): ScanResult<K, V> {
    if (limit !== Number.POSITIVE_INFINITY)
      checkInteger(`${this.#key.label}: the limit`, limit, 1, Number.MAX_SAFE_INTEGER);
    const [rows, next] = scan(this.#table, cursor === undefined ? '0' : cursor, limit);
    return { entries: rows.map(({ key, value }) => [key as K, this.#value.revive(value) as V]), cursor: next };
  }

  /**
   * The key's value now, `undefined` if it is absent, and again after each change by any thread. Quick changes
   * may merge, and the last is never missed. It ends on abort, `destroy` or `detach`.
   */
  watch(key: K, options: WatchOptions = {}): AsyncIterableIterator<V | undefined> {
    const { label } = this.#key;
    checkOptions(label, options, ['signal']);
    return new Watcher(this.#table, isolate(this.#key.prepare(key)), checkSignal(label, options.signal));
  }

  /** Sizes the table for `count` keys in all, and keeps it from shrinking below that. `reserve(0)` undoes it. */
  reserve(count: number): void {
    const { core, handle } = this.#table;
    checkInteger(`${handle.label}: the capacity`, count, 0, MAX_CAPACITY);
    handle.check(core.wasm.mapReserve(handle.address, count, false));
  }

  /** The table's size, load and history. */
  stats(): MapStats {
    const { core, handle } = this.#table;
    handle.check(core.wasm.mapStats(handle.address));
    const size = core.report(MapStat.Size);
    const slots = core.report(MapStat.Slots);
    return {
      size,
      slots,
      loadFactor: slots && size / slots,
      segments: core.report(MapStat.Segments),
      bytes: core.report(MapStat.Bytes),
      displacements: core.report(MapStat.Displacements),
      splits: core.report(MapStat.Splits),
      merges: core.report(MapStat.Merges),
      overflowBuckets: core.report(MapStat.ChainBuckets),
    };
  }

  /** Frees the map and its name. Safe while other threads use it: their next calls throw `ERR_CLOSED`. */
  destroy(): void {
    this.#table.handle.destroy();
  }

  /** @internal */
  [INSPECT](...args: InspectArguments): string {
    return display('SharedMap', this.name, args, (show) => {
      const { size } = this;
      const { entries } = this.scan(undefined, SHOWN_ENTRIES);
      const more = size > entries.length ? ` ... ${size - entries.length} more` : '';
      return `(size ${size}) ${show(new Map(entries)).replace(/^[^{]*/, '')}${more}`;
    });
  }

  get [Symbol.toStringTag](): string {
    return 'SharedMap';
  }
}
