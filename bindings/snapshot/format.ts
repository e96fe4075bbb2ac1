// The constants of the format, which docs/snapshots.md specifies. Users keep these bytes: a change needs a
// new version, and a reader for each older one.

/** As in PNG's, the odd bytes show up a transfer that took the data for text. */
export const MAGIC = Uint8Array.of(0x89, 0x43, 0x4b, 0x4f, 0x0d, 0x0a, 0x1a, 0x0a);
export const VERSION = 1;

export const enum Block {
  Types = 1,
  Entries = 2,
  End = 3,
}

/** What was saved. */
export const enum Origin {
  Map = 0,
  Cache = 1,
}

export const enum Bytes {
  Sum = 4,
  /** The magic and the version. */
  Preamble = 12,
  /** A block's kind and the length of its body. */
  Head = 8,
  /** Every entry starts before this offset in its body, which bounds the work of one block. */
  FullBody = 65_536,
  /** Above the heap's limit for a value, because a structured one grows when its keys are spelt out. */
  MaxBody = 1_073_741_824,
}

export function viewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** Why some bytes are not a snapshot that can be read. Users get it as `ERR_BAD_SNAPSHOT`. */
export class Damage extends Error {}
