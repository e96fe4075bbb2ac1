// `SharedMap`, the public map. It checks and encodes arguments and runs the user's callbacks; core/map/ makes the calls
// into the WebAssembly core.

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

/** What `map.scan` returns: a page of entries, and where the next page starts. */
export interface ScanResult<K, V> {
  /** Copies of the page's keys and values. */
  entries: [K, V][];
  /** Pass it to `scan`, on any thread, for the next page. It is `undefined` after the last page. */
  cursor: string | undefined;
}

/** What `map.stats()` returns. The figures are exact when no write is under way. */
export interface MapStats {
  /** The number of keys. */
  size: number;
  /** The number of places for a key in the table, used or not. */
  slots: number;
  /** `size / slots`, or 0 if there are no slots. */
  loadFactor: number;
  /** The number of segments: the small cuckoo hash tables of which the map is made. */
  segments: number;
  /** The bytes of the table: its directory, counts and segments, but not the records of strings, bytes and JSON. */
  bytes: number;
  /** How often a key has been moved to the other of its two buckets, to make room. */
  displacements: number;
  /** How often a segment has been split in two as the map grew. */
  splits: number;
  /** How often two segments have been merged as the map shrank. */
  merges: number;
  /** The number of extra buckets for keys that fitted in neither of their own two. Almost always 0. */
  overflowBuckets: number;
}

/** @internal The table behind each `SharedMap`, for the package's other entries. */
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
 * Keys and values are copied in and out, and never coerced. Each operation on one key is atomic, and one that throws
 * has changed nothing. Reads take no lock and never block. A write may block briefly while another thread changes the
 * same small part of the table, or makes room in a nearly full heap.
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

  /**
   * The number of keys. It is exact when no write is under way, and otherwise may also count keys that are being
   * inserted or deleted. Its cost depends on the number of threads, not of keys. Never blocks.
   *
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  get size(): number {
    const { core, handle } = this.#table;
    return handle.check(core.wasm.mapSize(handle.address));
  }

  /**
   * A copy of the key's value, or `undefined` if the key is absent. With the `frozen` option, the copy is deeply frozen
   * and is reused while the value is unchanged. Never blocks.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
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
   * For `'bytes'` values: copies the key's value to the start of `out` and returns its length in bytes, or `undefined`
   * if the key is absent. It is much quicker than `get`, which has to allocate a buffer. Never blocks.
   *
   * @throws `TypeError` or `RangeError` for a bad argument, another value type, or a value that is longer than `out`.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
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
   * For `'bytes'` values: calls `use` with a view of the stored bytes, without copying them, and returns its result. If
   * the key is absent, returns `undefined` without calling `use`. The view is valid only during the call: do not keep
   * it or write to it. Keep `use` short, since the heap frees no memory meanwhile. Never blocks.
   *
   * @throws `TypeError` or `RangeError` for a bad argument, another value type, or a `use` that returns a promise.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  read<R>(this: SharedMap<K, Uint8Array>, key: K, use: (view: Uint8Array) => R): R | undefined {
    const { label, name, type } = this.#value;
    if (type !== Type.Bytes) throw new TypeError(`${label}: read needs bytes values, and these are ${name}`);
    if (typeof use !== 'function') checkFunction(`${label}: the callback`, use);
    const result = readInPlace(this.#table, this.#key.prepare(key), use);
    if (typeof result !== 'object' || !isThenable(result)) return result;
    throw new TypeError(`${label}: read's callback returned a promise, and the view is good only during the call`);
  }

  /**
   * Whether the key is present. Never blocks.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  has(key: K): boolean {
    return this.#table.has(this.#key.prepare(key));
  }

  /**
   * Stores a copy of `value` under the key, and returns the map. May block while another thread changes the same part
   * of the table, or makes room in the heap.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_HEAP_FULL` if the heap has no room, and `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  set<Then = never>(key: K, value: Settled<Storable<V>, Then>): this {
    const plain = this.#value.prepare(value);
    this.#table.write(Op.Set, this.#key.prepare(key), plain);
    return this;
  }

  /**
   * Removes the key, and returns true if it was present. Works on a full heap. May block while another thread changes
   * the same part of the table.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  delete(key: K): boolean {
    return this.#table.write(Op.Remove, this.#key.prepare(key)) === Status.Present;
  }

  /**
   * Removes the key and returns its value, or `undefined` if it was absent. Of several threads that race, exactly one
   * gets the value. Works on a full heap. May block while another thread changes the same part of the table.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  take(key: K): V | undefined {
    const table = this.#table;
    const plainKey = this.#key.prepare(key);
    if (this.#value.type !== Type.Custom) return this.#revive(table.exchange(Op.Take, plainKey));
    // A codec's `decode` may throw, and the entry must then stay. So decode first, and remove afterwards.
    let taken: V | undefined;
    this.update(key, (value) => {
      taken = value;
      return undefined;
    });
    return taken;
  }

  /**
   * Removes all keys at one instant, and undoes `reserve`. Works on a full heap. May block while another thread resizes
   * the table.
   *
   * @throws `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  clear(): void {
    const { core, handle } = this.#table;
    handle.check(core.wasm.mapClear(handle.address));
  }

  /**
   * Stores a copy of `value` only if the key is absent, and returns whether it did. Of several threads that race,
   * exactly one gets `true`. May block while another thread changes the same part of the table, or makes room in the
   * heap.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_HEAP_FULL` if the heap has no room, and `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  setIfAbsent<Then = never>(key: K, value: Settled<Storable<V>, Then>): boolean {
    const plain = this.#value.prepare(value);
    return this.#table.compareAndSet(this.#key.prepare(key), undefined, plain);
  }

  /**
   * Returns the key's value. If the key is absent, first stores a copy of `value`. Threads that race all get the value
   * of the one that stored it. May block while another thread changes the same part of the table, or makes room in the
   * heap.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_HEAP_FULL` if the heap has no room, and `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  getOrInsert<Then = never>(key: K, value: Settled<V, Then>): V;
  /**
   * Returns the key's value. If the key is absent, first stores a copy of `value`. Threads that race all get the value
   * of the one that stored it. This form is for bytes in any kind of buffer, since `value` itself may be returned. May
   * block while another thread changes the same part of the table, or makes room in the heap.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_HEAP_FULL` if the heap has no room, and `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  getOrInsert<Then = never>(key: K, value: Settled<Storable<V>, Then>): Storable<V>;
  getOrInsert(key: K, value: Storable<V>): Storable<V> {
    const plain = this.#value.prepare(value);
    const plainKey = this.#key.prepare(key);
    const present = this.#table.get(plainKey) ?? this.#table.exchange(Op.Insert, plainKey, plain);
    return present === undefined ? value : (this.#value.revive(present) as V);
  }

  /**
   * Returns the key's value. If the key is absent, first stores the result of the synchronous `compute(key)`, which
   * runs under no lock. Threads that race may each call `compute`; one result is stored, and all get that one. To
   * compute a value only once, use a `RefMap`. May block while another thread changes the same part of the table, or
   * makes room in the heap.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_HEAP_FULL` if the heap has no room, and `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  getOrInsertComputed<Then = never>(key: K, compute: (key: K) => Settled<V, Then>): V;
  /**
   * Returns the key's value. If the key is absent, first stores the result of the synchronous `compute(key)`, which
   * runs under no lock. Threads that race may each call `compute`; one result is stored, and all get that one. To
   * compute a value only once, use a `RefMap`. This form is for bytes in any kind of buffer, since the result of
   * `compute` itself may be returned. May block while another thread changes the same part of the table, or makes room
   * in the heap.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_HEAP_FULL` if the heap has no room, and `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  getOrInsertComputed<Then = never>(key: K, compute: (key: K) => Settled<Storable<V>, Then>): Storable<V>;
  getOrInsertComputed(key: K, compute: (key: K) => Storable<V>): Storable<V> {
    if (typeof compute !== 'function') checkFunction(`${this.#key.label}: the callback`, compute);
    const plainKey = isolate(this.#key.prepare(key));
    const present = this.#table.get(plainKey);
    return present === undefined ? this.getOrInsert(plainKey as K, compute(key)) : (this.#value.revive(present) as V);
  }

  /**
   * For numeric values: adds `delta`, which may be negative, to the key's value atomically, and returns the sum. An
   * absent key counts as 0, and integers wrap. May block while another thread changes the same part of the table, or
   * makes room in the heap.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_HEAP_FULL` if the heap has no room, and `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  add(key: K, delta: Numeric<V>): V {
    const table = this.#table;
    return table.result(table.write(Op.Add, this.#key.prepare(key), this.#value.prepareDelta(delta))) as V;
  }

  /**
   * Stores `next` if the key's value is `expected`, atomically, and returns whether it did. Values are compared in
   * their stored form, so JSON compares as text. An `expected` of `undefined` means that the key must be absent, and a
   * `next` of `undefined` deletes it. May block while another thread changes the same part of the table, or makes room
   * in the heap.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_HEAP_FULL` if the heap has no room, and `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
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
   * Replaces the key's value with the result of the synchronous `change`, atomically, and returns that result. `change`
   * gets `undefined` for an absent key, and returns `undefined` to delete it. It runs under no lock and may use the
   * map. It runs again if the value has changed meanwhile, so quicker writers can starve a slow one. If it throws,
   * nothing is stored. May block while another thread changes the same part of the table, or makes room in the heap.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_HEAP_FULL` if the heap has no room, and `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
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

  /**
   * Copies of the keys' values, in order, with `undefined` for absent keys. `keys` is an array or a typed array. Each
   * key is read atomically, but the batch as a whole is not. Never blocks.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  getMany(keys: ArrayLike<K>): (V | undefined)[];
  /**
   * For numeric values: writes the keys' values into `out`, with `missing` (by default 0) for absent keys, and returns
   * `out`. That must be the value type's own typed array, or a `Float64Array` for 32-bit values, and at least as long
   * as `keys`. Each key is read atomically, but the batch as a whole is not. Never blocks.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  getMany<Out extends NumericArray<V>>(keys: ArrayLike<K>, out: Out, missing?: V): Out;
  getMany(keys: ArrayLike<K>, out?: NumericArray<V>, missing?: V): ArrayLike<unknown> {
    const { label, type } = this.#value;
    const list = checkList(`${label}: the keys`, keys);
    if (out === undefined) return getMany(this.#table, list);
    const column = checkOutput(`${label}: the output`, this.#value, out, list.length);
    const zero = type > Type.F64 ? 0n : 0;
    // A Float64Array can mark absent keys with a number that no integer value can be, such as NaN.
    const isSentinel = type < Type.F64 && column.BYTES_PER_ELEMENT === 8 && typeof missing === 'number';
    const filler = isSentinel ? missing : this.#value.prepare(missing === undefined ? zero : missing);
    getMany(this.#table, list, column, filler);
    return out as ArrayLike<unknown>;
  }

  /**
   * Sets each key to the value at the same index, in order, and returns the map. Each key is written atomically, but
   * the batch as a whole is not. May block while another thread changes the same part of the table, or makes room in
   * the heap.
   *
   * If it fails part way, the `HeapError`'s `completed` says how many keys were written.
   *
   * @throws `TypeError` or `RangeError` for a bad element or lists of different lengths. Nothing has been written.
   * @throws `ERR_HEAP_FULL` if the heap has no room, and `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  setMany<Then = never>(keys: ArrayLike<K>, values: ArrayLike<Settled<Storable<V>, Then>>): this {
    const { label } = this.#key;
    writeMany(this.#table, Op.Set, checkList(`${label}: the keys`, keys), checkList(`${label}: the values`, values));
    return this;
  }

  /**
   * For numeric values: adds to each key's value the delta at the same index, or the one delta, in order, and returns
   * the map. An absent key counts as 0, and integers wrap. Each key is written atomically, but the batch as a whole is
   * not. May block while another thread changes the same part of the table, or makes room in the heap.
   *
   * If it fails part way, the `HeapError`'s `completed` says how many keys were written.
   *
   * @throws `TypeError` or `RangeError` for a bad element or lists of different lengths. Nothing has been written.
   * @throws `ERR_HEAP_FULL` if the heap has no room, and `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  addMany(keys: ArrayLike<K>, deltas: ArrayLike<Numeric<V>> | Numeric<V>): this {
    const { label } = this.#key;
    // `prepareDelta` throws the error for values that are not numeric.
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
   * Iterates over copies of the entries, in no set order. A key that stays in the map throughout appears exactly once,
   * whatever other threads do; one that is added or deleted meanwhile may or may not appear. Entries are copied out a
   * few thousand at a time, so one that is changed or deleted during the loop may still appear as it was. Never blocks,
   * and an unfinished iterator blocks nobody.
   *
   * @throws `ERR_CLOSED` from `next`, when it copies more entries after `destroy` or `heap.detach`.
   */
  entries(): IterableIterator<[K, V]> {
    return iterate(this.#table, Columns.Entries);
  }

  /**
   * Iterates over the keys, in no set order. A key that stays in the map throughout appears exactly once, whatever
   * other threads do; one that is added or deleted meanwhile may or may not appear. Never blocks, and an unfinished
   * iterator blocks nobody.
   *
   * @throws `ERR_CLOSED` from `next`, when it copies more entries after `destroy` or `heap.detach`.
   */
  keys(): IterableIterator<K> {
    return iterate(this.#table, Columns.Keys);
  }

  /**
   * Iterates over copies of the values, in no set order. A key that stays in the map throughout appears exactly once,
   * whatever other threads do; one that is added or deleted meanwhile may or may not appear. Entries are copied out a
   * few thousand at a time, so one that is changed or deleted during the loop may still appear as it was. Never blocks,
   * and an unfinished iterator blocks nobody.
   *
   * @throws `ERR_CLOSED` from `next`, when it copies more entries after `destroy` or `heap.detach`.
   */
  values(): IterableIterator<V> {
    return iterate(this.#table, Columns.Values);
  }

  /**
   * The same as `entries`: iterates over copies of the entries, in no set order. A key that stays in the map throughout
   * appears exactly once, whatever other threads do; one that is added or deleted meanwhile may or may not appear.
   * Never blocks, and an unfinished iterator blocks nobody.
   *
   * @throws `ERR_CLOSED` from `next`, when it copies more entries after `destroy` or `heap.detach`.
   */
  [Symbol.iterator](): IterableIterator<[K, V]> {
    return this.entries();
  }

  /**
   * Calls `visit`, with `thisArg` as its `this`, for a copy of each entry, in no set order. A key that stays in the map
   * throughout appears exactly once, whatever other threads do; one that is added or deleted meanwhile may or may not
   * appear. Entries are copied out a few thousand at a time, so one that is changed or deleted during the loop may
   * still appear as it was. `visit` runs under no lock and may use the map. Never blocks.
   *
   * @throws `TypeError` if `visit` is not a function.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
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

  /**
   * Copies out all keys, and their values in the same order: as typed arrays for numeric types, and otherwise as
   * arrays. The entries are in no set order. A key that stays in the map throughout appears exactly once, whatever
   * other threads do; one that is added or deleted meanwhile may or may not appear. Never blocks.
   *
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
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
   * Copies out up to `limit` entries (by default 1,000; it may be `Infinity`), and returns them with the cursor for the
   * next call. Leave `cursor` out to begin. Any thread can go on from a cursor, at any time. Over a whole scan, a key
   * that stays in the map throughout appears exactly once. Never blocks.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  scan(cursor?: string, limit: number = DEFAULT_SCAN_LIMIT): ScanResult<K, V> {
    if (limit !== Number.POSITIVE_INFINITY)
      checkInteger(`${this.#key.label}: the limit`, limit, 1, Number.MAX_SAFE_INTEGER);
    const [rows, next] = scan(this.#table, cursor === undefined ? '0' : cursor, limit);
    return { entries: rows.map(({ key, value }) => [key as K, this.#value.revive(value) as V]), cursor: next };
  }

  /**
   * An async iterator of the key's value: first as it is now, `undefined` if absent, and then after each change by any
   * thread. Quick changes may be seen as one, but the last is never missed. The iterator ends without an error when
   * `options.signal` aborts, or on `destroy` or `heap.detach`. It never blocks, and keeps the thread alive while it
   * waits.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   */
  watch(key: K, options: WatchOptions = {}): AsyncIterableIterator<V | undefined> {
    const { label } = this.#key;
    checkOptions(label, options, ['signal']);
    return new Watcher(this.#table, isolate(this.#key.prepare(key)), checkSignal(label, options.signal));
  }

  /**
   * Sizes the table for `count` keys in all, and keeps it from shrinking below that. It replaces any thread's earlier
   * reservation, so `reserve(0)` undoes one. May block while another thread changes the same part of the table, or
   * makes room in the heap.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_HEAP_FULL` if the heap has no room, and `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  reserve(count: number): void {
    const { core, handle } = this.#table;
    checkInteger(`${handle.label}: the capacity`, count, 0, MAX_CAPACITY);
    handle.check(core.wasm.mapReserve(handle.address, count, false));
  }

  /**
   * The table's size and load, and how often it has been rearranged. It visits every segment, and never blocks.
   *
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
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

  /**
   * Frees the map and its name. That is safe while other threads use the map: their next calls throw `ERR_CLOSED`. May
   * block while another thread resizes the table.
   *
   * @throws `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` if it has been destroyed already or after `heap.detach`.
   */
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

  /** `'SharedMap'`, for `Object.prototype.toString`. */
  get [Symbol.toStringTag](): string {
    return 'SharedMap';
  }
}
