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
 * One value, published by RCU: readers take no lock and see either the old or the new value, whole.
 * Get one from `heap.cell`.
 */
export class SharedCell<V> {
  /** The name under which every thread opens this cell. */
  readonly name: string;
  /** The cell is the one key of a map, which does all that it needs. */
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

  /** A copy of the value, frozen and shared if the cell was opened so, or `undefined` if none has been set. */
  get(): V | undefined {
    return this.#map.get(0);
  }

  /** Publishes a copy of `value`. */
  set<Then = never>(value: Settled<Storable<V>, Then>): void {
    this.#map.set(0, value as V);
  }

  /** Replaces the value with what `change` makes of it, atomically. `change` may run again; `undefined` empties the cell. */
  update<R extends Storable<V> | undefined, Then = never>(change: (value: V | undefined) => Settled<R, Then>): R {
    if (typeof change !== 'function') checkFunction(`${labelFor('cell', this.name)}: the callback`, change);
    return this.#map.update(0, (value) => change(value) as R);
  }

  /** The value now, and again after each change by any thread; see `SharedMap.watch`. */
  watch(options?: WatchOptions): AsyncIterableIterator<V | undefined> {
    return this.#map.watch(0, options);
  }

  /** @internal */
  [INSPECT](...args: InspectArguments): string {
    return display('SharedCell', this.name, args, (show) => `{ ${show(this.get())} }`);
  }

  /** Frees the cell and its name. Other threads get `ERR_CLOSED`. */
  destroy(): void {
    this.#map.destroy();
  }
}
