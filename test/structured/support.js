import { structured } from 'shared-cuckoo/structured';
import { expect } from 'vitest';

export const TYPES = { key: 'u32', value: structured };
export const openMap = (heap) => heap.map('m', TYPES);
export const openShapes = (heap) => heap.map('\0structured:shapes', { key: 'u32', value: 'json' });

/** All that can be seen of a value, as plain data. Unlike `toEqual`, it shows the order of keys, and what is shared. */
export function portrait(value, seen = new Map()) {
  if (typeof value !== 'object' || value === null) return `${typeof value} ${Object.is(value, -0) ? '-0' : value}`;
  if (seen.has(value)) return seen.get(value);
  seen.set(value, seen.size);
  const of = (part) => portrait(part, seen);
  const prototype = Object.getPrototypeOf(value);
  const kind =
    globalThis[prototype?.constructor.name]?.prototype === prototype ? prototype.constructor.name : 'foreign';
  if (ArrayBuffer.isView(value)) return [kind, value.byteOffset, value.byteLength, of(value.buffer)];
  if (kind === 'ArrayBuffer') return [kind, Buffer.from(value).toString('hex')];
  const properties = Reflect.ownKeys(value).map((key) => {
    const { value: member, ...attributes } = Object.getOwnPropertyDescriptor(value, key);
    return [key, JSON.stringify(attributes), of(member)];
  });
  const inner = { Date: () => of(value.getTime()), RegExp: () => String(value) }[kind]?.();
  const members = kind === 'Map' || kind === 'Set' ? [...value.entries()].flat().map(of) : [];
  return [kind, inner, members, properties];
}

/** Through the map and through the self-contained form, `value` comes back as `expected`, and has the same bytes again. */
export function expectKept(map, value, expected = structuredClone(value)) {
  const wanted = JSON.stringify(portrait(expected));
  const read = map.set(0, value).get(0);
  expect(JSON.stringify(portrait(read))).toBe(wanted);
  expect(map.compareAndSet(0, read, 1)).toBe(true);
  const bytes = structured.encode(value);
  const decoded = structured.decode(bytes);
  expect(JSON.stringify(portrait(decoded))).toBe(wanted);
  expect(Buffer.compare(structured.encode(decoded), bytes)).toBe(0);
}

export function nested(depth, wrap, core = -0) {
  let value = core;
  for (let level = 0; level < depth; level++) value = wrap(value);
  return value;
}

/** A key that passes for a field's name, for each number. */
export const fieldName = (n) => `f${[...String(n)].map((digit) => 'abcdefghij'[digit]).join('')}`;
