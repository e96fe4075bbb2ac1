// The `frozen` option of maps, cells and caches. Every `get` still looks its key up in the shared table, so it is
// linearizable like any other. It only skips the decoding, if it finds a record that this thread has decoded before.

import { Layout, Scratch, Status } from '../../../assembly/abi.js';
import { isolate, type Plain, samePlain, Type } from '../../codec/field.js';
import { deepFreeze } from '../../codec/freeze.js';
import { decodeText, encodeKey } from '../../codec/text.js';
import { checkInteger, checkOptions, wrongType } from '../../errors/arguments.js';
import type { Handle } from '../objects/objects.js';
import { inBackground } from '../scheduling/background.js';
import { idleTimeout } from '../scheduling/timers.js';
import { type DecodedLimits, DecodedValues } from './decoded-values.js';
import type { Table } from './table.js';

const DEFAULT_MAX = 65_536;
const DEFAULT_MAX_BYTES = 64 * 2 ** 20;
const LOW = Scratch.Identity / 4;
const HIGH = LOW + 1;
const HASH = Scratch.Hash / 4;
/** How many kept objects are checked for each new one. With two, at most about half of those kept are out of date. */
const CHECKS_PER_NEW_OBJECT = 2;
const SWEEP_MS = 1000;
/** How many objects a sweep checks in one task. */
const SWEPT_AT_ONCE = 4096;
/** How many objects a whole sweep checks if the heap seems not to have changed since the last. */
const SWEPT_WHEN_IDLE = 256;

/** Checks the `frozen` option and returns its limits, or `undefined` if it is off. */
export function frozenLimits(label: string, frozen: unknown, valueType: unknown): DecodedLimits | undefined {
  if (frozen === undefined || frozen === false) return undefined;
  if (typeof valueType === 'string' && valueType !== 'json') {
    throw new TypeError(`${label}: frozen needs 'json' or codec values, and these are ${valueType}`);
  }
  const options = frozen === true ? {} : frozen;
  if (typeof options !== 'object') throw wrongType(`${label}: frozen`, 'a boolean or { max, maxBytes }', frozen);
  checkOptions(`${label}: frozen`, options, ['max', 'maxBytes']);
  const { max = DEFAULT_MAX, maxBytes = DEFAULT_MAX_BYTES } = options as Partial<DecodedLimits>;
  return {
    max: checkInteger(`${label}: frozen.max`, max, 1, 2 ** 23),
    maxBytes: checkInteger(`${label}: frozen.maxBytes`, maxBytes, 1, Number.MAX_SAFE_INTEGER),
  };
}

/**
 * The latest opening's objects, for each map. A pool's task may open the map anew each time, so an opening with the
 * same value type and limits takes them over.
 */
const latest = new WeakMap<Handle, { valueType: unknown; values: FrozenValues }>();

const lengthOf = (plain: Plain): number => (plain as string | Uint8Array).length ?? 0;

/**
 * Looks keys up in a map or a cache. Each call leaves the record's identity and the key's hash in the registers, and
 * holds nothing in the heap when it returns.
 */
export interface Records {
  identify(key: Plain): Status;
  /** As `identify`, but returns a copy of the value, or `undefined` if the key is absent. */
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

/** Decodes, freezes and keeps one map's values for this thread, and drops those that are out of date. */
export class FrozenValues {
  readonly #table: Table;
  readonly #records: Records;
  readonly #decoded: DecodedValues;
  #isSweeping = false;
  /** The heap's epoch when the last sweep began. */
  #epochSwept = 0;
  /** How many objects the present sweep has yet to check. */
  #unswept = 0;

  private constructor(table: Table, records: Records, limits: DecodedLimits) {
    this.#table = table;
    this.#records = records;
    this.#decoded = new DecodedValues(limits);
  }

  static open(table: Table, records: Records, valueType: unknown, limits: DecodedLimits): FrozenValues {
    const last = latest.get(table.handle);
    if (last && last.valueType === valueType) {
      const { max, maxBytes } = last.values.#decoded.limits;
      if (max === limits.max && maxBytes === limits.maxBytes) return last.values;
    }
    const values = new FrozenValues(table, records, limits);
    latest.set(table.handle, { valueType, values });
    return values;
  }

  get(key: Plain): unknown {
    const status = this.#records.identify(key);
    return status === Status.Absent ? undefined : this.identified(key, status);
  }

  /**
   * Returns the key's frozen value, given the `status` of a lookup that has just left its identity in the registers.
   * After a failed lookup it drops all objects and reads again, and that read throws the error.
   */
  identified(key: Plain, status: Status): unknown {
    const { words } = this.#table.core;
    const decoded = this.#decoded;
    if (status < 0) this.clear();
    const slot = status > 0 ? decoded.find(words[HASH], words[LOW], words[HIGH]) : -1;
    return slot >= 0 ? decoded.values[slot] : this.#decode(key);
  }

  /** Decodes and keeps the key's value. It looks the key up again, to get the value and the identity of one record. */
  #decode(key: Plain): unknown {
    const table = this.#table;
    const { core } = table;
    const plain = this.#records.read(key);
    if (plain === undefined) return undefined;
    const [hash, low, high] = [core.words[HASH], core.words[LOW], core.words[HIGH]];
    // Keep a fresh copy of the key, because the caller's string may be a slice that keeps a far larger one alive.
    const own =
      table.key.type === Type.String ? decodeText(core.keyBytes, 0, core.words[Scratch.Key / 4]) : isolate(key);
    // Measure before decoding, because a codec may transfer the buffer of the bytes.
    const bytes = lengthOf(own) + lengthOf(plain);
    const value = deepFreeze(table.value.revive(plain));
    if (this.#decoded.put(own, hash, low, high, value, bytes) && this.#decoded.size > 1)
      this.#dropOutdated(CHECKS_PER_NEW_OBJECT);
    if (!this.#isSweeping) FrozenValues.#sweepLater(new WeakRef(this), SWEEP_MS);
    this.#isSweeping = true;
    return value;
  }

  /** Checks up to `checks` objects, and drops those whose entries have changed or gone, which no `get` can return. */
  #dropOutdated(checks: number): void {
    const decoded = this.#decoded;
    const { core } = this.#table;
    if (core.detached) this.clear();
    for (let done = 0; done < checks && decoded.size > 0; done++) {
      const slot = decoded.next();
      const status = this.#records.identify(decoded.keys[slot] as Plain);
      if (status <= 0 || !decoded.isOf(slot, core.words[LOW], core.words[HIGH])) decoded.remove(slot);
    }
  }

  /**
   * Sets a timer that drops outdated objects even if the thread decodes nothing new, and repeats while there are any
   * objects. The reference is weak so that the timer does not keep an unused map's objects alive.
   */
  static #sweepLater(weak: WeakRef<FrozenValues>, milliseconds: number): void {
    idleTimeout(milliseconds, () => {
      const values = weak.deref();
      if (!values) return;
      const { handle } = values.#table;
      inBackground(handle, `${handle.label}: dropping outdated frozen values`, () => values.#sweep());
      values.#isSweeping = values.#decoded.size > 0;
      if (values.#isSweeping) FrozenValues.#sweepLater(weak, values.#unswept > 0 ? 0 : SWEEP_MS);
      else values.clear();
    });
  }

  #sweep(): void {
    const { size } = this.#decoded;
    if (this.#unswept <= 0) {
      // Replaced and deleted records are retired, and more than a few kilobytes of those advance the epoch. So an
      // unchanged epoch means that few objects can be out of date.
      const epoch = Atomics.load(this.#table.core.heapWords, Layout.Epoch / 4);
      this.#unswept = epoch === this.#epochSwept ? Math.min(size, SWEPT_WHEN_IDLE) : size;
      this.#epochSwept = epoch;
    }
    const checks = Math.min(this.#unswept, SWEPT_AT_ONCE);
    this.#unswept -= checks;
    this.#dropOutdated(checks);
  }

  /**
   * A frozen copy of `value`, which was just the key's value. If it still is, this is the object that `get` returns.
   */
  copyOf(key: Plain, value: unknown): unknown {
    const table = this.#table;
    const plain = isolate(table.value.prepare(value));
    const shared = this.get(key);
    const isSame = shared !== undefined && samePlain(isolate(table.value.prepare(shared)), plain);
    return isSame ? shared : deepFreeze(table.value.revive(plain));
  }

  clear(): void {
    this.#unswept = 0;
    this.#decoded.clear();
  }
}
