// The form in which a value goes to and from msgpackr: only what that keeps exactly. Its own records and
// cloning are not used. They number shapes by what a thread happened to see before, so that equal values
// get different bytes, and they rename `__proto__`, fill holes and lose -0.

/** A primitive that stands for itself, a buffer's bytes, or a `Branch`. */
export type Tree = undefined | null | boolean | number | bigint | string | Uint8Array | Branch;

/** Starts with a `Tag`, or with the number of a shape, which its values follow. */
export type Branch = Tree[];

/** These are in users' files, so none may change. docs/structured.md says what follows each. */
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

/** Well within the stack of a Chromium worker, which 1,000 overflows: what one thread writes, any must be able to read. */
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
