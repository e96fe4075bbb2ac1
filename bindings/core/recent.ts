// The objects that one thread has decoded, each with the identity of the record that it came from. It is
// a hash table of its own, because a hit must cost a few loads: the core has hashed the key already.

import { type Plain, samePlain } from '../codec/field.js';

// A slot's four words.
const HASH = 0;
const LOW = 1;
const HIGH = 2;
const USE = 3;

const enum Use {
  Empty,
  Idle,
  Used,
}

const MIN_SLOTS = 8;
/** Odd, so that a hand visits every slot; large, so that it empties no one part of the table and crowds the rest. */
const STRIDE = 0x9e37_79b1 | 0;

export class Recent {
  readonly max: number;
  size = 0;
  keys!: (Plain | undefined)[];
  values!: unknown[];
  #slots!: Int32Array;
  #mask!: number;
  #hand = 0;

  constructor(max: number) {
    this.max = max;
    this.clear();
  }

  clear(slots = MIN_SLOTS): void {
    [this.#slots, this.keys, this.values] = [
      new Int32Array(4 * slots),
      new Array(slots).fill(undefined),
      new Array(slots).fill(undefined),
    ];
    this.#mask = slots - 1;
    this.size = 0;
  }

  /** The slot of that record's object, which counts as used, or -1. */
  find(hash: number, low: number, high: number): number {
    const slots = this.#slots;
    const mask = this.#mask;
    for (let slot = hash & mask; ; slot = (slot + 1) & mask) {
      const at = slot << 2;
      if (slots[at + USE] === Use.Empty) return -1;
      if (slots[at + LOW] === low && slots[at + HIGH] === high) {
        slots[at + USE] = Use.Used;
        return slot;
      }
    }
  }

  isOf(slot: number, low: number, high: number): boolean {
    return this.#slots[4 * slot + LOW] === low && this.#slots[4 * slot + HIGH] === high;
  }

  /** Stores the key's object in place of its earlier one. True if it had none. */
  put(key: Plain, hash: number, low: number, high: number, value: unknown): boolean {
    let slot = this.#slotFor(key, hash);
    const isNew = this.#slots[4 * slot + USE] === Use.Empty;
    if (isNew) {
      if (this.size === this.max) this.#evict();
      const count = this.#mask + 1;
      if (2 * this.size >= count) this.#resize(2 * count);
      else if (8 * this.size < count && count > MIN_SLOTS) this.#resize(count / 2);
      slot = this.#slotFor(key, hash);
      this.size++;
    }
    this.#fill(slot, key, hash, low, high, isNew ? Use.Idle : Use.Used, value);
    return isNew;
  }

  #slotFor(key: Plain, hash: number): number {
    let slot = hash & this.#mask;
    for (; this.#slots[4 * slot + USE] !== Use.Empty; slot = (slot + 1) & this.#mask) {
      if (this.#slots[4 * slot + HASH] === hash && samePlain(this.keys[slot] as Plain, key)) break;
    }
    return slot;
  }

  #fill(slot: number, key: Plain | undefined, hash: number, low: number, high: number, use: Use, value: unknown): void {
    const slots = this.#slots;
    slots[4 * slot + HASH] = hash;
    slots[4 * slot + LOW] = low;
    slots[4 * slot + HIGH] = high;
    slots[4 * slot + USE] = use;
    this.keys[slot] = key;
    this.values[slot] = value;
  }

  #resize(count: number): void {
    const { keys, values, size } = this;
    const old = this.#slots;
    this.clear(count);
    for (const [slot, key] of keys.entries()) {
      const at = 4 * slot;
      if (key === undefined) continue;
      this.#fill(this.#slotFor(key, old[at]), key, old[at], old[at + LOW], old[at + HIGH], old[at + USE], values[slot]);
    }
    this.size = size;
  }

  /** The next occupied slot on a round of all. The table must not be empty. */
  next(): number {
    do this.#hand = (this.#hand + STRIDE) & this.#mask;
    while (this.#slots[4 * this.#hand + USE] === Use.Empty);
    return this.#hand;
  }

  /** CLOCK: an object that has been used since the hand last came by gets another round. */
  #evict(): void {
    let slot = this.next();
    for (; this.#slots[4 * slot + USE] === Use.Used; slot = this.next()) this.#slots[4 * slot + USE] = Use.Idle;
    this.remove(slot);
  }

  /** Later slots of the same run move up, so that no search ends early. */
  remove(first: number): void {
    const slots = this.#slots;
    const mask = this.#mask;
    let hole = first;
    for (let slot = (hole + 1) & mask; slots[4 * slot + USE] !== Use.Empty; slot = (slot + 1) & mask) {
      const at = 4 * slot;
      if (((slot - slots[at]) & mask) < ((slot - hole) & mask)) continue;
      this.#fill(
        hole,
        this.keys[slot],
        slots[at],
        slots[at + LOW],
        slots[at + HIGH],
        slots[at + USE],
        this.values[slot],
      );
      hole = slot;
    }
    this.#fill(hole, undefined, 0, 0, 0, Use.Empty, undefined);
    this.size--;
  }
}
