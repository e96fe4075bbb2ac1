// A tree is the form in which a value goes to and from msgpackr. It uses only what msgpackr keeps exactly.
//
// msgpackr's own records and structured cloning are not used. They number shapes by what a thread happened to see
// before, so equal values would get different bytes. They also rename `__proto__`, fill holes and lose -0.

/** A primitive that stands for itself, a buffer's bytes, or a `Branch`. */
export type Tree = undefined | null | boolean | number | bigint | string | Uint8Array | Branch;

/** An array that starts with a `Tag`, or with the number of a shape followed by the values of that shape's keys. */
export type Branch = Tree[];

/**
 * These numbers are in users' files, so none may change. docs/structured.md says what follows each tag in its branch.
 */
export const enum Tag {
  Array = -1,
  Object = -2,
  IrregularArray = -3,
  Map = -4,
  Set = -5,
  Date = -6,
  RegExp = -7,
  Buffer = -8,
  View = -9,
  Reference = -10,
  Number = -11,
  BigInt = -12,
  String = -13,
}

/**
 * The deepest nesting of objects. Any thread must be able to read what another has written, so this is well within the
 * stack of a Chromium worker, which overflows at a depth of 1,000.
 */
export const MAX_DEPTH = 400;

export const VIEW_NAMES: readonly string[] = [
  'DataView',
  'Int8Array',
  'Uint8Array',
  'Uint8ClampedArray',
  'Int16Array',
  'Uint16Array',
  'Int32Array',
  'Uint32Array',
  'Float16Array',
  'Float32Array',
  'Float64Array',
  'BigInt64Array',
  'BigUint64Array',
];
