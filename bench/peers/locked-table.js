// What people write by hand: open addressing in a SharedArrayBuffer, under a reader-writer lock on
// Atomics. It has every advantage: its size is known ahead, it is at most half full, and it reads
// and writes its slots with plain accesses.

import { scramble } from '../keys.js';

const WRITER = 1 << 30;
const [STATE, SLEEPERS, SIZE] = [0, 16, 32];
const HEADER_WORDS = 48;
const SPINS = 200;

export class LockedTable {
  /** @param {number} capacity */
  static buffer(capacity) {
    return new SharedArrayBuffer(4 * HEADER_WORDS + 8 * 2 ** Math.ceil(Math.log2(2 * capacity)));
  }

  /** @param {SharedArrayBuffer} buffer */
  constructor(buffer) {
    this.lock = new Int32Array(buffer, 0, HEADER_WORDS);
    /** Pairs of a key and its value plus 1, where 0 marks an empty slot. */
    this.slots = new Uint32Array(buffer, 4 * HEADER_WORDS);
    this.mask = this.slots.length - 2;
  }

  /** @param {number} bits */
  #awaitClear(bits) {
    for (let spins = 0, state = Atomics.load(this.lock, STATE); state & bits; state = Atomics.load(this.lock, STATE)) {
      if (++spins < SPINS) continue;
      Atomics.add(this.lock, SLEEPERS, 1);
      Atomics.wait(this.lock, STATE, state);
      Atomics.sub(this.lock, SLEEPERS, 1);
    }
  }

  /** @param {number} share */
  #unlock(share) {
    const before = Atomics.sub(this.lock, STATE, share);
    if (before & WRITER && Atomics.load(this.lock, SLEEPERS)) Atomics.notify(this.lock, STATE);
  }

  #lockToRead() {
    while (Atomics.add(this.lock, STATE, 1) & WRITER) {
      this.#unlock(1);
      this.#awaitClear(WRITER);
    }
  }

  #lockToWrite() {
    let before = Atomics.or(this.lock, STATE, WRITER);
    for (; before & WRITER; before = Atomics.or(this.lock, STATE, WRITER)) this.#awaitClear(WRITER);
    if (before) this.#awaitClear(WRITER - 1);
  }

  /** @param {number} key */
  #home(key) {
    return (scramble(key) << 1) & this.mask;
  }

  /** @param {number} key */
  #find(key) {
    let at = this.#home(key);
    while (this.slots[at + 1] !== 0 && this.slots[at] !== key) at = (at + 2) & this.mask;
    return at;
  }

  get size() {
    return this.lock[SIZE];
  }

  /** @param {number} key */
  get(key) {
    this.#lockToRead();
    const stored = this.slots[this.#find(key) + 1];
    this.#unlock(1);
    return stored === 0 ? undefined : stored - 1;
  }

  /** @param {number} key @param {number} value */
  set(key, value, adds = false) {
    this.#lockToWrite();
    const at = this.#find(key);
    const stored = this.slots[at + 1];
    if (stored === 0) this.lock[SIZE]++;
    this.slots[at] = key;
    this.slots[at + 1] = value + (adds && stored ? stored : 1);
    this.#unlock(WRITER);
  }

  /** @param {number} key @param {number} delta */
  add(key, delta) {
    this.set(key, delta, true);
  }

  /** @param {number} key */
  delete(key) {
    this.#lockToWrite();
    const { slots, mask } = this;
    let hole = this.#find(key);
    const found = slots[hole + 1] !== 0;
    if (found) {
      // Later keys of the run shift back, so that there are no tombstones.
      for (let at = (hole + 2) & mask; slots[at + 1] !== 0; at = (at + 2) & mask) {
        if (((at - this.#home(slots[at])) & mask) < ((at - hole) & mask)) continue;
        slots[hole] = slots[at];
        slots[hole + 1] = slots[at + 1];
        hole = at;
      }
      slots[hole + 1] = 0;
      this.lock[SIZE]--;
    }
    this.#unlock(WRITER);
    return found;
  }

  clear() {
    this.#lockToWrite();
    this.slots.fill(0);
    this.lock[SIZE] = 0;
    this.#unlock(WRITER);
  }

  *[Symbol.iterator]() {
    this.#lockToRead();
    try {
      const { slots } = this;
      for (let at = 0; at < slots.length; at += 2) if (slots[at + 1] !== 0) yield [slots[at], slots[at + 1] - 1];
    } finally {
      this.#unlock(1);
    }
  }
}
