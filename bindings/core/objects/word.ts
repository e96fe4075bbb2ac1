// The shared word behind a `SharedAtomic` or a `SharedFlag`: that of a named object, or a place in a RefMap's value.

import { AtomicOp, Layout, Status } from '../../../assembly/abi.js';
import { checkBigInt, checkInteger, wrongType } from '../../errors/arguments.js';
import type { Core } from '../core.js';
import { hasWaitAsync, SLICE_MS, type Waiting, type WaitResult } from '../threads/waiting.js';
import type { Handle } from './objects.js';

export type Operand = number | bigint | boolean;

const TYPES = ['bool', 'i8', 'u8', 'i16', 'u16', 'i32', 'u32', 'i64', 'u64', 'f64'];
/** The largest count that the core's notify takes. */
const ALL_WAITERS = 2 ** 31 - 1;

/** One of the ten types of atomic. */
export class WordType {
  readonly name: string;
  /** The type's first letter: `b` for the boolean, `i` and `u` for integers, and `f` for the float. */
  readonly family: string;
  readonly bytes: number;
  /** The bounds of an integer type of up to 32 bits. For other types `max` is below `min`, so no number fits. */
  readonly min: number;
  readonly max: number;
  /** How many values an integer type of up to 32 bits has. It is 0 for other types. */
  readonly range: number;

  constructor(label: string, name: unknown) {
    if (!TYPES.includes(name as string)) throw wrongType(`${label}: the type`, `one of ${TYPES.join(', ')}`, name);
    this.name = name as string;
    this.family = this.name[0];
    this.bytes = (Number(this.name.slice(1)) || 8) / 8;
    this.range = this.bytes < 8 && this.family !== 'b' ? 2 ** (8 * this.bytes) : 0;
    this.min = this.family === 'i' && this.range ? -this.range / 2 : 0;
    this.max = this.min + this.range - 1;
  }

  /** Checks a value for this type. With `wraps` it is a delta or a mask, which may have either sign. */
  check(label: string, value: unknown, wraps: boolean): Operand {
    const subject = `${label}: the ${this.name} ${wraps ? 'operand' : 'value'}`;
    if (this.range)
      return checkInteger(subject, value, wraps ? -this.range : this.min, wraps ? this.range - 1 : this.max);
    if (this.family === 'b' || this.family === 'f') {
      const wanted = this.family === 'b' ? 'boolean' : 'number';
      if (typeof value !== wanted) throw wrongType(subject, `a ${wanted}`, value);
      return value as Operand;
    }
    const min = this.family === 'i' ? -(2n ** 63n) : 0n;
    return checkBigInt(subject, value, wraps ? -(2n ** 64n) : min, (wraps ? 0n : min) + 2n ** 64n - 1n);
  }

  /** The word's contents for a checked value. */
  bits(value: Operand): bigint {
    if (this.family !== 'f') return BigInt.asUintN(8 * this.bytes, BigInt(value));
    return Number.isNaN(value) ? 0x7ff8n << 48n : new BigUint64Array(Float64Array.of(value as number).buffer)[0];
  }
}

/** Ties a word in a RefMap's value to the `Ref` that keeps it allocated. */
export interface Lease {
  /** Throws if the `Ref` has been released, after which the memory may have been reused. */
  check(): void;
  /**
   * A pending wait adds its wake-up function to each of these sets. The first set is called on `unref`, and the second
   * on `heap.detach`, just before the reference is released.
   */
  readonly onRelease: Set<() => void>[];
}

export class SharedWord {
  readonly handle: Handle;
  readonly type: WordType;
  readonly lease: Lease | undefined;
  readonly #core: Core;
  readonly #address: number;

  constructor(handle: Handle, type: WordType, lease?: Lease, address = handle.address + Layout.ObjectBody) {
    this.handle = handle;
    this.type = type;
    this.lease = lease;
    this.#core = handle.core;
    this.#address = address | 0;
  }

  /** For integers up to 32 bits, and booleans as 0 or 1. Returns the previous value. */
  applyNarrow(op: AtomicOp, operand: number, expected: number): number {
    const { handle, type } = this;
    this.lease?.check();
    const bits = this.#core.wasm.atomicNarrow(handle.address, this.#address, type.bytes, op, operand | 0, expected | 0);
    if (bits < 0) throw handle.error(Status.Closed);
    return bits > type.max ? bits - type.range : bits;
  }

  /** The fast path of `add`, for a 32-bit integer. Returns the previous value. */
  add32(delta: number): number {
    this.lease?.check();
    const bits = this.#core.wasm.atomicAdd32(this.handle.address, this.#address, delta);
    if (bits < 0) throw this.handle.error(Status.Closed);
    return bits > this.type.max ? bits | 0 : bits;
  }

  /** For a 32-bit word that is never destroyed: one load, as a signed number. */
  load32(): number {
    return this.#core.wasm.atomicLoad32(this.#address);
  }

  /** Applies an operation to a word of any type, and returns the previous value. */
  apply(op: AtomicOp, operand: Operand = 0, expected: Operand = 0): Operand {
    const { family, bytes } = this.type;
    if (bytes < 8) {
      const previous = this.applyNarrow(op, Number(operand), Number(expected));
      return family === 'b' ? previous !== 0 : previous;
    }
    this.#checkOpen();
    if (family === 'f') return this.#core.wasm.atomicFloat(this.#address, op, operand as number, expected as number);
    const previous = this.#core.wasm.atomicWide(this.#address, op, BigInt(operand), BigInt(expected));
    return family === 'u' ? BigInt.asUintN(64, previous) : previous;
  }

  #checkOpen(): void {
    this.lease?.check();
    if (this.#core.wasm.objectIsClosed(this.handle.address)) throw this.handle.error(Status.Closed);
  }

  /**
   * The address of a count of the notifications that found too few waiters. A waiter that sleeps in slices checks it,
   * so as not to miss a `notify` between two sleeps. A named atomic has its own count. Atomics in RefMap values share
   * 256, by a hash of the address, which at worst wakes a waiter early.
   */
  #missedAddress(): number {
    return this.lease ? Layout.MissedNotices + (Math.imul(this.#address, 0x9e37_79b1) >>> 24) * 4 : this.#address + 8;
  }

  #missedSoFar(): number {
    return this.#core.wasm.atomicNarrow(this.handle.address, this.#missedAddress(), 4, AtomicOp.Load, 0, 0);
  }

  notify(count: number): number {
    this.#checkOpen();
    return this.#core.wasm.atomicNotify(this.#address, Math.min(count, ALL_WAITERS), this.#missedAddress());
  }

  *wait(expected: number | bigint, timeout: number, blocking: boolean): Waiting<WaitResult> {
    const deadline = performance.now() + timeout;
    const missed = this.#missedSoFar();
    if (this.apply(AtomicOp.Load) !== expected) return 'not-equal';
    const value = typeof expected === 'bigint' ? BigInt.asIntN(64, expected) : expected | 0;
    // A wait on a named atomic sleeps in slices, to notice a `destroy`. One in a RefMap's value is woken when its `Ref`
    // is released, so it needs no slices unless it has to poll.
    const isSingleSleep = this.lease !== undefined && (blocking || hasWaitAsync);
    const slice = isSingleSleep ? Number.POSITIVE_INFINITY : SLICE_MS;
    const wake = (): void => void this.#core.wasm.atomicNotify(this.#address, ALL_WAITERS, this.#missedAddress());
    const wakers = this.lease?.onRelease ?? [];
    for (const set of wakers) set.add(wake);
    try {
      for (;;) {
        const milliseconds = Math.max(0, Math.min(slice, deadline - performance.now()));
        const result = yield { address: this.#address >>> 0, value, milliseconds };
        this.#checkOpen();
        if (result !== 'timed-out' || (!isSingleSleep && this.#missedSoFar() !== missed)) return 'ok';
        if (performance.now() >= deadline) return 'timed-out';
      }
    } finally {
      for (const set of wakers) set.delete(wake);
    }
  }
}
