// The constants of the snapshot format, which docs/snapshots.md specifies. Users keep snapshots, so a change to the
// format needs a new version, and a reader for each older version.

/** As in PNG's signature, the high byte and the line endings reveal a transfer that treated the data as text. */
export const MAGIC = Uint8Array.of(0x89, 0x43, 0x4b, 0x4f, 0x0d, 0x0a, 0x1a, 0x0a);
export const VERSION = 1;

export const enum Block {
  Types = 1,
  Entries = 2,
  End = 3,
}

/** The kind of object that a snapshot was saved from. */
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
  /**
   * The longest body. It is above the heap's limit for a value, because a structured value grows when its objects' keys
   * are written out in full.
   */
  MaxBody = 1_073_741_824,
}

export function viewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** Says why the input is not a readable snapshot. load.ts turns it into `ERR_BAD_SNAPSHOT`. */
export class Damage extends Error {}
