// Frozen values. Every `get` looks its key up in the shared table, and so is as linearizable as any. It
// only skips decoding, when the record that it finds is one that this thread has decoded before.

import { Scratch, Status } from '../../assembly/abi.js';
import { isolate, type Plain, samePlain, Type } from '../codec/field.js';
import { deepFreeze } from '../codec/freeze.js';
import { decodeText, encodeKey } from '../codec/text.js';
import { checkInteger, checkOptions, wrongType } from '../errors/arguments.js';
import type { Handle } from './objects.js';
import { Recent } from './recent.js';
import type { Table } from './table.js';

const DEFAULT_MAX = 65_536;
const LOW = Scratch.Identity / 4;
const HIGH = LOW + 1;
const HASH = Scratch.Hash / 4;
/** With two looks for each new object, at most about half of those that are kept are out of date. */
const LOOKS = 2;

/** How many objects the `frozen` option allows, or 0 without it. */
export function frozenMax(label: string, frozen: unknown, valueType: unknown): number {
  if (frozen === undefined || frozen === false) return 0;
  if (typeof valueType === 'string' && valueType !== 'json') {
    throw new TypeError(`${label}: frozen needs 'json' or codec values, and these are ${valueType}`);
  }
  if (frozen === true) return DEFAULT_MAX;
  if (typeof frozen !== 'object') throw wrongType(`${label}: frozen`, 'a boolean or { max }', frozen);
  checkOptions(`${label}: frozen`, frozen, ['max']);
  const { max = DEFAULT_MAX } = frozen as { max?: number };
  return checkInteger(`${label}: frozen.max`, max, 1, 2 ** 23);
}

/** A pool's task may open the map anew each time, so like openings share their objects. */
const latest = new WeakMap<Handle, { valueType: unknown; recent: Recent }>();

/** Where the records are found. Each call reports the record's identity, and holds nothing when it returns. */
export interface Records {
  identify(key: Plain): Status;
  /** Also gives the value, or `undefined`. */
  read(key: Plain): Plain | undefined;
}

export class MapRecords implements Records {
  readonly #table: Table;

  constructor(table: Table) {
    this.#table = table;
  }

  identify(key: Plain): Status {
    const { core, handle } = this.#table;
    try {
      if (typeof key === 'string')
        return core.wasm.mapIdentifyText(handle.address, encodeKey(key, core.keyBytes, core.keyWords));
      this.#table.putKey(key);
      return core.wasm.mapIdentify(handle.address, false);
    } catch (error) {
      core.wasm = core.repairing;
      core.abandon();
      throw error;
    }
  }

  read(key: Plain): Plain | undefined {
    const table = this.#table;
    const { core, handle } = table;
    let status: Status;
    table.putKey(key);
    try {
      status = core.wasm.mapIdentify(handle.address, true);
      if (status > 0) return table.result(status);
    } catch (error) {
      core.wasm = core.repairing;
      core.abandon();
      throw error;
    }
    handle.check(status);
    return undefined;
  }
}

export class FrozenValues {
  readonly #table: Table;
  readonly #records: Records;
  readonly #recent: Recent;

  constructor(table: Table, records: Records, valueType: unknown, max: number) {
    const last = latest.get(table.handle);
    this.#table = table;
    this.#records = records;
    this.#recent = last && last.valueType === valueType && last.recent.max === max ? last.recent : new Recent(max);
    latest.set(table.handle, { valueType, recent: this.#recent });
  }

  get(key: Plain): unknown {
    const status = this.#records.identify(key);
    return status === Status.Absent ? undefined : this.identified(key, status);
  }

  /** The value, once a lookup of the key has reported its identity, or has failed. */
  identified(key: Plain, status: Status): unknown {
    const { words } = this.#table.core;
    const recent = this.#recent;
    if (status < 0) this.clear();
    const slot = status > 0 ? recent.find(words[HASH], words[LOW], words[HIGH]) : -1;
    return slot >= 0 ? recent.values[slot] : this.#decode(key);
  }

  /** Looks again: the value and the identity must be those of one record. */
  #decode(key: Plain): unknown {
    const table = this.#table;
    const { core } = table;
    const plain = this.#records.read(key);
    if (plain === undefined) return undefined;
    const [hash, low, high] = [core.words[HASH], core.words[LOW], core.words[HIGH]];
    // The caller's string may be a slice that keeps a far larger one alive.
    const own =
      table.key.type === Type.String ? decodeText(core.keyBytes, 0, core.words[Scratch.Key / 4]) : isolate(key);
    const value = deepFreeze(table.value.revive(plain));
    if (this.#recent.put(own, hash, low, high, value)) this.#dropOutdated();
    return value;
  }

  /** Keys that come and go would otherwise fill the table with objects that nobody can ask for. */
  #dropOutdated(): void {
    const recent = this.#recent;
    const { core } = this.#table;
    for (let look = 0; look < LOOKS && recent.size > 1 && !core.detached; look++) {
      const slot = recent.next();
      const status = this.#records.identify(recent.keys[slot] as Plain);
      if (status <= 0 || !recent.isOf(slot, core.words[LOW], core.words[HIGH])) recent.remove(slot);
    }
  }

  /** A frozen equal of `value`, which the key has just had: the shared object, if it still has. */
  copyOf(key: Plain, value: unknown): unknown {
    const table = this.#table;
    const plain = isolate(table.value.prepare(value));
    const shared = this.get(key);
    const isSame = shared !== undefined && samePlain(isolate(table.value.prepare(shared)), plain);
    return isSame ? shared : deepFreeze(table.value.revive(plain));
  }

  clear(): void {
    this.#recent.clear();
  }
}
