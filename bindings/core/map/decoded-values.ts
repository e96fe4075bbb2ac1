// The frozen objects that one thread has decoded from a map, each with the identity of the record that it came from. An
// identity is a serial number of the write that made the record, and is passed as two words, `low` and `high`.
//
// This is a hash table with linear probing, rather than a `Map`, so that a hit costs only a few loads: the core has
// already hashed the key. It evicts by the CLOCK algorithm.

import { type Plain, samePlain } from '../../codec/field.js';

/**
 * A slot's state. A hit makes it `Used`, and the eviction hand makes a `Used` slot `Idle` and removes an `Idle` one.
 */
const enum Use {
  Empty = 0,
  Idle = 1,
  Used = 3,
}

const MIN_SLOTS = 8;
const MAX_LOAD = 0.5;
/**
 * The step of the eviction hand. It is odd, so that the hand visits every slot. It is large, so that evictions are
 * spread out, and do not empty one part of the table while the rest gets crowded.
 */
const STRIDE = 0x9e37_79b1 | 0;

/** How much a thread may keep. Bytes are those of the keys and values as they are stored. */
export interface DecodedLimits {
  readonly max: number;
  readonly maxBytes: number;
}

export class DecodedValues {
  readonly limits: DecodedLimits;
  size = 0;
  keys!: (Plain | undefined)[];
  values!: unknown[];
  /** Two words for each slot, which are all that a search reads: `low`, and `high << 2` combined with the `Use`. */
  #tags!: Int32Array;
  #hashes!: Int32Array;
  #bytes!: Int32Array;
  #allBytes = 0;
  #mask!: number;
  #hand = 0;

  constructor(limits: DecodedLimits) {
    this.limits = limits;
    this.clear();
  }

  clear(slots = MIN_SLOTS): void {
    [this.#tags, this.#hashes, this.#bytes, this.keys, this.values] = [
      new Int32Array(2 * slots),
      new Int32Array(slots),
      new Int32Array(slots),
      new Array(slots).fill(undefined),
      new Array(slots).fill(undefined),
    ];
    this.#mask = slots - 1;
    this.size = this.#allBytes = 0;
  }

  /** Returns the slot of the object that was decoded from this record, and marks it as used. Returns -1 if none. */
  find(hash: number, low: number, high: number): number {
    const tags = this.#tags;
    const mask = this.#mask;
    const used = (high << 2) | Use.Used;
    for (let slot = hash & mask; ; slot = (slot + 1) & mask) {
      const tag = tags[2 * slot + 1];
      if (tag === Use.Empty) return -1;
      if (tags[2 * slot] === low && (tag | Use.Used) === used) {
        tags[2 * slot + 1] = used;
        return slot;
      }
    }
  }

  /** Whether the object in `slot` was decoded from the record with this identity. */
  isOf(slot: number, low: number, high: number): boolean {
    return this.#tags[2 * slot] === low && this.#tags[2 * slot + 1] >> 2 === high;
  }

  #use(slot: number): Use {
    return this.#tags[2 * slot + 1] & Use.Used;
  }

  /**
   * Stores the key's object, replacing any earlier one and evicting others to keep within the limits. An object that is
   * larger than `maxBytes` is kept as the only one. Returns true if the key had no object before.
   */
  put(key: Plain, hash: number, low: number, high: number, value: unknown, bytes: number): boolean {
    const { max, maxBytes } = this.limits;
    const earlier = this.#slotFor(key, hash);
    const isNew = this.#use(earlier) === Use.Empty;
    if (!isNew) this.remove(earlier);
    while (this.size === max || (this.size > 0 && this.#allBytes + bytes > maxBytes)) this.#evict();
    const count = this.#mask + 1;
    if (this.size >= MAX_LOAD * count) this.#resize(2 * count);
    else if (8 * this.size < count && count > MIN_SLOTS) this.#resize(count / 2);
    this.#fill(this.#slotFor(key, hash), key, hash, low, (high << 2) | (isNew ? Use.Idle : Use.Used), value, bytes);
    this.size++;
    this.#allBytes += bytes;
    return isNew;
  }

  /** The slot that holds `key`, or the empty slot where it would go. */
  #slotFor(key: Plain, hash: number): number {
    let slot = hash & this.#mask;
    for (; this.#use(slot) !== Use.Empty; slot = (slot + 1) & this.#mask) {
      if (this.#hashes[slot] === hash && samePlain(this.keys[slot] as Plain, key)) break;
    }
    return slot;
  }

  #fill(
    slot: number,
    key: Plain | undefined,
    hash: number,
    low: number,
    tag: number,
    value: unknown,
    bytes: number,
  ): void {
    this.#bytes[slot] = bytes;
    this.#tags[2 * slot] = low;
    this.#tags[2 * slot + 1] = tag;
    this.#hashes[slot] = hash;
    this.keys[slot] = key;
    this.values[slot] = value;
  }

  #resize(count: number): void {
    const { keys, values, size } = this;
    const [tags, hashes, bytes, allBytes] = [this.#tags, this.#hashes, this.#bytes, this.#allBytes];
    this.clear(count);
    for (const [slot, key] of keys.entries()) {
      if (key === undefined) continue;
      this.#fill(
        this.#slotFor(key, hashes[slot]),
        key,
        hashes[slot],
        tags[2 * slot],
        tags[2 * slot + 1],
        values[slot],
        bytes[slot],
      );
    }
    this.size = size;
    this.#allBytes = allBytes;
  }

  /** Moves the hand to the next occupied slot, and returns that slot. The table must not be empty. */
  next(): number {
    do this.#hand = (this.#hand + STRIDE) & this.#mask;
    while (this.#use(this.#hand) === Use.Empty);
    return this.#hand;
  }

  /** Removes one object. An object that has been used since the hand last passed it gets a second chance. */
  #evict(): void {
    let slot = this.next();
    for (; this.#use(slot) === Use.Used; slot = this.next()) this.#tags[2 * slot + 1] ^= Use.Used ^ Use.Idle;
    this.remove(slot);
  }

  /** Empties a slot, and shifts later entries of the same probe sequence back, so that no search stops at the gap. */
  remove(first: number): void {
    const [tags, hashes, mask] = [this.#tags, this.#hashes, this.#mask];
    this.#allBytes -= this.#bytes[first];
    let hole = first;
    for (let slot = (hole + 1) & mask; this.#use(slot) !== Use.Empty; slot = (slot + 1) & mask) {
      // An entry whose home slot lies after the hole must stay, or a search for it would start beyond it.
      if (((slot - hashes[slot]) & mask) < ((slot - hole) & mask)) continue;
      this.#fill(
        hole,
        this.keys[slot],
        hashes[slot],
        tags[2 * slot],
        tags[2 * slot + 1],
        this.values[slot],
        this.#bytes[slot],
      );
      hole = slot;
    }
    this.#fill(hole, undefined, 0, 0, Use.Empty, undefined, 0);
    this.size--;
  }
}
