// One interface over a map and a cache, for the object that is being saved or loaded into.

import { Op } from '../../assembly/abi.js';
import { Store } from '../../assembly/cache/abi.js';
import { cacheTables } from '../cache/cache.js';
import type { Plain } from '../codec/field.js';
import type { CacheTable } from '../core/cache/cache.js';
import { Columns, END, Page } from '../core/map/listing.js';
import type { Table } from '../core/map/table.js';
import { wrongType } from '../errors/arguments.js';
import { mapTables } from '../map/map.js';

export class Subject {
  readonly table: Table;
  readonly label: string;
  readonly #cache: CacheTable | undefined;

  constructor(caller: string, object: object) {
    this.#cache = cacheTables.get(object);
    const table = this.#cache?.table ?? mapTables.get(object);
    if (!table) {
      throw wrongType(`${caller}: the first argument`, 'a map or a cache from this copy of the package', object);
    }
    this.table = table;
    this.label = table.handle.label;
    // List an almost empty range, only to throw `ERR_CLOSED` before any stream or file is touched.
    new Page(table, END - 1, Columns.Keys);
  }

  /**
   * Stores one entry. `value` is in its stored form, unless its codec is bound to the heap, when it is encoded here.
   * `expires` is in milliseconds since 1970, or `undefined` for a cache's own `ttl`. Returns false, and stores nothing,
   * if that time has passed.
   */
  set(key: Plain, value: unknown, expires: number | undefined): boolean {
    const cache = this.#cache;
    if (cache === undefined) {
      this.table.write(Op.Set, key, this.#plain(value));
      return true;
    }
    let ttl = expires ?? cache.limits.ttl;
    if (expires !== undefined && expires < Number.POSITIVE_INFINITY) ttl -= Date.now();
    if (ttl <= 0) return false;
    cache.store(Store.Set, key, this.#plain(value), ttl);
    return true;
  }

  #plain(value: unknown): Plain {
    const field = this.table.value;
    if (field.bound === undefined) return value as Plain;
    return (this.#cache ?? field).prepare(value);
  }
}
