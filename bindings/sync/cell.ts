// `SharedCell`: a single shared value.

import { Kind } from '../../assembly/abi.js';
import type { FrozenOption, Settled, Storable, WatchOptions } from '../codec/types.js';
import { frozenLimits } from '../core/map/frozen.js';
import { Table } from '../core/map/table.js';
import { labelFor, type OpenObjects } from '../core/objects/objects.js';
import { checkFunction, checkOptions } from '../errors/arguments.js';
import { display, INSPECT, type InspectArguments } from '../errors/inspect.js';
import { FrozenMap } from '../map/frozen-map.js';
import { SharedMap } from '../map/map.js';

/**
 * One value that every thread of a heap reads and replaces. Readers take no lock, and see either the old or the new
 * value, whole. Get one from `heap.cell`.
 */
export class SharedCell<V> {
  /** The name under which every thread opens this cell. */
  readonly name: string;
  /** The cell is stored as a map whose only key is 0. */
  readonly #map: SharedMap<number, V>;

  /** @internal */
  constructor(objects: OpenObjects, name: string, options: { value: unknown } & FrozenOption) {
    const label = labelFor('cell', name);
    checkOptions(label, options, ['value', 'frozen']);
    const frozen = frozenLimits(label, options.frozen, options.value);
    this.name = name;
    const table = Table.open(objects, Kind.Cell, name, label, 'u32', options.value);
    this.#map = (frozen ? new FrozenMap(table, options.value, frozen) : new SharedMap(table)) as SharedMap<number, V>;
  }

  /**
   * A copy of the value, or `undefined` if the cell is empty. With the `frozen` option, the copy is deeply frozen and
   * is reused while the value is unchanged. Never blocks.
   *
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  get(): V | undefined {
    return this.#map.get(0);
  }

  /**
   * Replaces the value with a copy of `value`, atomically. May block while another thread writes the cell, or makes
   * room in the heap.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_HEAP_FULL` if the heap has no room, and `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  set<Then = never>(value: Settled<Storable<V>, Then>): void {
    this.#map.set(0, value as V);
  }

  /**
   * Replaces the value with the result of the synchronous `change`, atomically, and returns that result. `change` gets
   * `undefined` for an empty cell, and returns `undefined` to empty it. It runs under no lock, and runs again if the
   * value has changed meanwhile. If it throws, nothing is stored. May block while another thread writes the cell, or
   * makes room in the heap.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_HEAP_FULL` if the heap has no room, and `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  update<R extends Storable<V> | undefined, Then = never>(change: (value: V | undefined) => Settled<R, Then>): R {
    if (typeof change !== 'function') checkFunction(`${labelFor('cell', this.name)}: the callback`, change);
    return this.#map.update(0, (value) => change(value) as R);
  }

  /**
   * An async iterator of the value: first as it is now, `undefined` if the cell is empty, and then after each change by
   * any thread. Quick changes may be seen as one, but the last is never missed. The iterator ends without an error when
   * `options.signal` aborts, or on `destroy` or `heap.detach`. It never blocks, and keeps the thread alive while it
   * waits.
   *
   * @throws `TypeError` for a bad option.
   */
  watch(options?: WatchOptions): AsyncIterableIterator<V | undefined> {
    return this.#map.watch(0, options);
  }

  /** @internal */
  [INSPECT](...args: InspectArguments): string {
    return display('SharedCell', this.name, args, (show) => `{ ${show(this.get())} }`);
  }

  /**
   * Frees the cell and its name. Its users, on every thread, get `ERR_CLOSED`. May block briefly for a writer.
   *
   * @throws `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` if it has been destroyed already or after `heap.detach`.
   */
  destroy(): void {
    this.#map.destroy();
  }
}
