// `getMany`, `setMany` and `addMany`. If the values are numeric, keys and values go to the core in batches, as columns
// in the scratch area. Otherwise each key is a call of its own.

import { Batch, Op, Scratch } from '../../../assembly/abi.js';
import { type Field, isolate, type Plain, Type } from '../../codec/field.js';
import { encodeKey } from '../../codec/text.js';
import { wrongType } from '../../errors/arguments.js';
import { isDetached, lengthOf, plainView, typedArrayName } from '../../errors/arrays.js';
import { HeapError } from '../../errors/heap-error.js';
import type { Core } from '../core.js';
import { type Column, columnType } from './columns.js';
import type { Table } from './table.js';

/** Checks that `list` is an array or a typed array. For a typed array it returns a view that runs no user's code. */
export function checkList(subject: string, list: unknown): ArrayLike<unknown> {
  if (Array.isArray(list)) return list;
  if (typedArrayName(list) && !isDetached(list as Uint8Array)) return plainView(list as ArrayLike<unknown>);
  throw wrongType(subject, 'an array or a typed array', list);
}

/** Checks the `out` of `getMany`: it must have room for `length` values, and hold each exactly. */
export function checkOutput(subject: string, value: Field, out: unknown, length: number): Column {
  if (!value.isNumeric) throw new TypeError(`${subject} needs numeric values, and these are ${value.name}`);
  const names = [columnType(value).name, ...(value.type < Type.F64 ? ['Float64Array'] : [])];
  if (!names.includes(typedArrayName(out) as string)) throw wrongType(subject, `a ${names.join(' or a ')}`, out);
  const column = checkList(subject, out) as Column;
  if (column.length >= length) return column;
  throw new RangeError(`${subject} has room for ${column.length} values, and there are ${length} keys`);
}

/** Checks every element before any is used, so that bad input changes nothing. */
function prepareAll(field: Field, list: ArrayLike<unknown>, areDeltas: boolean): ArrayLike<Plain> {
  const { length } = list;
  // The field's own kind of typed array can hold nothing that is out of range.
  if (field.isNumeric && typedArrayName(list) === columnType(field).name) return list as ArrayLike<Plain>;
  const prepared: Plain[] = field.isNumeric ? (new (columnType(field))(length) as never) : new Array(length);
  let index = 0;
  try {
    for (; index < length; index++) {
      const plain = areDeltas ? field.prepareDelta(list[index]) : field.prepare(list[index]);
      // A codec may return the same buffer each time.
      prepared[index] = field.type === Type.Custom ? isolate(plain) : plain;
    }
  } catch (error) {
    if ((error instanceof TypeError || error instanceof RangeError) && error.message.startsWith(field.label)) {
      error.message += ` (at index ${index}; nothing was written)`;
    }
    throw error;
  }
  return prepared;
}

function scratchColumn(core: Core, field: Field, column: Batch, length: number): Column {
  return new (columnType(field))(core.bytes.buffer as ArrayBuffer, core.bytes.byteOffset + column, length);
}

function putColumn(
  core: Core,
  field: Field,
  column: Batch,
  list: ArrayLike<Plain>,
  start: number,
  count: number,
): void {
  const target = scratchColumn(core, field, column, count);
  target.set((list as Column).subarray(start, start + count));
  if (field.type !== Type.F64) return;
  // The core compares bits, so `NaN`, and `-0` as a key, must be stored in their canonical forms.
  for (let i = 0; i < count; i++) {
    if (target[i] === 0 || Number.isNaN(target[i]))
      field.storeNumber(core.view, column + 8 * i, field.prepare(target[i]));
  }
}

/** Writes as many keys from `start` on as fit in a batch, and returns how many: 0 if the first is too long for one. */
function putKeys({ core, key }: Table, keys: ArrayLike<Plain>, start: number): number {
  const most = Math.min(Batch.Capacity, keys.length - start);
  if (key.isNumeric) {
    putColumn(core, key, Batch.Keys, keys, start, most);
    return most;
  }
  const { valueBytes, valueWords, words } = core;
  let count = 0;
  for (let offset = 0; count < most; count++) {
    const plain = keys[start + count];
    let length = typeof plain === 'string' ? 3 * plain.length : lengthOf(plain as Uint8Array);
    if (length > Batch.KeyBytes || offset + length + 16 > Scratch.ValueCapacity) break;
    if (typeof plain === 'string') length = encodeKey(plain, valueBytes, valueWords, offset);
    else valueBytes.set(key.prepare(plain) as Uint8Array, offset);
    words[Batch.Keys / 4 + 2 * count] = offset;
    words[Batch.Keys / 4 + 2 * count + 1] = length;
    // The core needs 16 spare bytes after a key, and the next key starts at a multiple of 8.
    offset = (offset + length + 23) & ~7;
  }
  return count;
}

/** With `out`, absent keys get `missing`; without, the result is an array with `undefined` for them. */
export function getMany(table: Table, list: ArrayLike<unknown>, out?: Column, missing?: Plain): ArrayLike<unknown> {
  const { core, handle, key, value } = table;
  let keys = prepareAll(key, list, false);
  const { length } = keys;
  const results: unknown[] = out ? (out as never) : new Array(length);
  // The results must not overwrite keys that are still to be read.
  if (out && out.buffer === (keys as Column).buffer) keys = (keys as Column).slice();
  // An empty batch still throws if the map is closed.
  if (length === 0) handle.check(core.wasm.mapGetMany(handle.address, 0));
  const isSameType = value.isNumeric && typedArrayName(out) === columnType(value).name;
  for (let start = 0; start < length; ) {
    const count = value.isNumeric ? putKeys(table, keys, start) : 0;
    if (count === 0) {
      const plain = table.get(key.prepare(keys[start]));
      results[start++] = plain === undefined ? missing : value.revive(plain);
      continue;
    }
    if (isSameType) value.storeNumber(core.view, Scratch.Value, missing as Plain);
    handle.check(core.wasm[key.isNumeric ? 'mapGetMany' : 'mapGetManyText'](handle.address, count));
    const values = scratchColumn(core, value, Batch.Values, count);
    if (out && isSameType) out.set(values, start);
    else for (let i = 0; i < count; i++) results[start + i] = core.bytes[Batch.Found + i] ? values[i] : missing;
    start += count;
  }
  return results;
}

/** Sets or adds to each key, in order. A `HeapError` gets `completed`, the number of keys that were written. */
export function writeMany(table: Table, op: Op, keyList: ArrayLike<unknown>, valueList: ArrayLike<unknown>): void {
  const { core, handle, key, value } = table;
  const { length } = keyList;
  if (valueList.length !== length) {
    throw new RangeError(`${handle.label}: there are ${length} keys but ${valueList.length} values`);
  }
  // The values come first, because encoding them may run the user's code, which could change the keys.
  const values = prepareAll(value, valueList, op === Op.Add);
  const keys = prepareAll(key, keyList, false);
  // Reading the keys may run the user's code too, which could detach or resize a value's buffer. So check again.
  if (value.type === Type.Bytes) prepareAll(value, values, false);
  if (keys.length !== length || values.length !== length)
    throw new RangeError(`${handle.label}: the lists changed while they were read`);
  // An empty batch still throws if the map is closed.
  if (length === 0) handle.check(core.wasm.mapGetMany(handle.address, 0));
  let completed = 0;
  try {
    while (completed < length) {
      const count = value.isNumeric ? putKeys(table, keys, completed) : 0;
      if (count === 0) {
        table.write(op, key.prepare(keys[completed]), values[completed]);
        completed++;
        continue;
      }
      putColumn(core, value, Batch.Values, values, completed, count);
      const status = core.wasm[key.isNumeric ? 'mapWriteMany' : 'mapWriteManyText'](handle.address, op, count);
      completed += core.view.getUint32(Scratch.Detail, true);
      handle.check(status);
    }
  } catch (error) {
    if (error instanceof HeapError) {
      Object.assign(error, {
        completed,
        message: `${error.message} The first ${completed} of ${length} keys were written.`,
      });
    }
    throw error;
  }
}
