// `SharedAtomic`: the public methods of an atomic number or boolean, and their argument checks.

import { AtomicOp, Kind } from '../../assembly/abi.js';
import { labelFor, type OpenObjects } from '../core/objects/objects.js';
import { type Operand, SharedWord, WordType } from '../core/objects/word.js';
import { block, settle, type Waiting, type WaitResult } from '../core/threads/waiting.js';
import { checkInteger, checkMilliseconds } from '../errors/arguments.js';
import { HeapError } from '../errors/heap-error.js';
import { display, INSPECT, type InspectArguments } from '../errors/inspect.js';
import {
  ALL_ORDERS,
  checkOrder,
  LOAD_ORDERS,
  type LoadOrder,
  type MemoryOrder,
  STORE_ORDERS,
  type StoreOrder,
} from './order.js';

/** The types that an atomic can have: a boolean, a signed (`i`) or unsigned (`u`) integer, or a 64-bit float. */
export type AtomicType = 'bool' | 'i8' | 'u8' | 'i16' | 'u16' | 'i32' | 'u32' | 'i64' | 'u64' | 'f64';
/** The JavaScript type of an atomic's value. */
export type AtomicValue<T extends AtomicType> = T extends 'bool' ? boolean : T extends 'i64' | 'u64' ? bigint : number;

type Arithmetic = SharedAtomic<Exclude<AtomicType, 'bool'>>;
type Bitwise = SharedAtomic<Exclude<AtomicType, 'f64'>>;
type Waitable = SharedAtomic<'i32' | 'u32' | 'i64' | 'u64'>;

/**
 * One number or boolean that threads change atomically. Get one from `heap.atomic` or `Ref.atomic`. Operations that
 * modify it return the previous value, and integers wrap. Only `wait` blocks. Each operation takes an optional C11
 * memory order, which is checked, but all run as `seq_cst`.
 */
export class SharedAtomic<out T extends AtomicType> {
  /** The type that the atomic was opened with. */
  readonly type: T;
  readonly #word: SharedWord;
  readonly #type: WordType;

  /** @internal */
  constructor(word: SharedWord) {
    this.type = word.type.name as T;
    this.#word = word;
    this.#type = word.type;
  }

  /** @internal */
  static open<T extends AtomicType>(
    objects: OpenObjects,
    name: string,
    typeName: T,
    initial: unknown,
  ): SharedAtomic<T> {
    const label = labelFor('atomic', name);
    const type = new WordType(label, typeName);
    const bits = initial === undefined ? 0n : type.bits(type.check(label, initial, false));
    const handle = objects.open(name, label, { kind: Kind.Atomic, type: `atomic<${type.name}>`, initial: bits });
    return new SharedAtomic(new SharedWord(handle, type));
  }

  /** The name under which every thread opens this atomic. For one from `Ref.atomic`, it is the RefMap's name. */
  get name(): string {
    return this.#word.handle.name;
  }

  /** Checks a value to store or compare. The first test is a shortcut for integers of up to 32 bits. */
  #check(value: unknown): Operand {
    const { min, max } = this.#type;
    if (Number.isInteger(value) && (value as number) >= min && (value as number) <= max) return value as number;
    return this.#type.check(this.#word.handle.label, value, false);
  }

  #order(order: unknown, allowed: string[]): void {
    if (order !== undefined) checkOrder(this.#word.handle.label, order, allowed);
  }

  #unsupported(method: string): TypeError {
    return new TypeError(`${this.#word.handle.label}: an atomic ${this.type} has no ${method}`);
  }

  /**
   * Applies an arithmetic or bitwise operation, and returns the previous value. The return type is `never` only so that
   * each caller can return the result as its own type.
   */
  #modify(method: string, op: AtomicOp, operand: unknown, negate: boolean, order: unknown): never {
    this.#order(order, ALL_ORDERS);
    const { range } = this.#type;
    if (typeof operand === 'number' && (operand | 0) === operand && operand < range && operand >= -range) {
      return this.#word.applyNarrow(op, negate ? -operand : operand, 0) as never;
    }
    // A boolean has no arithmetic, and a float has no bitwise operations.
    if (this.#type.family === (op === AtomicOp.Add ? 'b' : 'f')) throw this.#unsupported(method);
    const isPlain = typeof operand === 'number' && this.#type.family === 'f';
    const checked = isPlain ? operand : this.#type.check(this.#word.handle.label, operand, true);
    return this.#word.apply(op, negate ? -checked : checked) as never;
  }

  #one(): number | bigint {
    return this.#type.bytes === 8 && this.#type.family !== 'f' ? 1n : 1;
  }

  /**
   * Returns the value. Never blocks.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_CLOSED` after `destroy`, `heap.detach`, or the release of the `Ref` that the atomic came from.
   */
  load(order?: LoadOrder): AtomicValue<T> {
    this.#order(order, LOAD_ORDERS);
    return this.#word.apply(AtomicOp.Load) as AtomicValue<T>;
  }

  /**
   * Sets the value, which must be in the type's range. Never blocks.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_CLOSED` after `destroy`, `heap.detach`, or the release of the `Ref` that the atomic came from.
   */
  store(value: AtomicValue<T>, order?: StoreOrder): void {
    this.#order(order, STORE_ORDERS);
    this.#word.apply(AtomicOp.Exchange, this.#check(value));
  }

  /**
   * Sets the value, which must be in the type's range, and returns the previous one. Never blocks.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_CLOSED` after `destroy`, `heap.detach`, or the release of the `Ref` that the atomic came from.
   */
  exchange(value: AtomicValue<T>, order?: MemoryOrder): AtomicValue<T> {
    this.#order(order, ALL_ORDERS);
    return this.#word.apply(AtomicOp.Exchange, this.#check(value)) as AtomicValue<T>;
  }

  /**
   * Sets the value to `next` if it is `expected`; floats compare as with `Object.is`. Returns the previous value either
   * way. Never blocks.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_CLOSED` after `destroy`, `heap.detach`, or the release of the `Ref` that the atomic came from.
   */
  compareExchange(
    expected: AtomicValue<T>,
    next: AtomicValue<T>,
    order?: MemoryOrder,
    failureOrder?: LoadOrder,
  ): AtomicValue<T> {
    this.#order(order, ALL_ORDERS);
    this.#order(failureOrder, LOAD_ORDERS);
    return this.#word.apply(AtomicOp.CompareExchange, this.#check(next), this.#check(expected)) as AtomicValue<T>;
  }

  /**
   * Adds `delta`, which may be negative, and returns the previous value. Integers wrap. Not for `'bool'`. Never blocks.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_CLOSED` after `destroy`, `heap.detach`, or the release of the `Ref` that the atomic came from.
   */
  add(this: Arithmetic, delta: AtomicValue<T>, order?: MemoryOrder): AtomicValue<T> {
    const isSmall = typeof delta === 'number' && (delta | 0) === delta;
    if (isSmall && order === undefined && this.#type.bytes === 4) return this.#word.add32(delta) as AtomicValue<T>;
    return this.#modify('add', AtomicOp.Add, delta, false, order);
  }

  /**
   * Subtracts `delta`, which may be negative, and returns the previous value. Integers wrap. Not for `'bool'`. Never
   * blocks.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_CLOSED` after `destroy`, `heap.detach`, or the release of the `Ref` that the atomic came from.
   */
  sub(this: Arithmetic, delta: AtomicValue<T>, order?: MemoryOrder): AtomicValue<T> {
    return this.#modify('sub', AtomicOp.Add, delta, true, order);
  }

  /**
   * Adds 1, and returns the previous value. Integers wrap. Not for `'bool'`. Never blocks.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_CLOSED` after `destroy`, `heap.detach`, or the release of the `Ref` that the atomic came from.
   */
  inc(this: Arithmetic, order?: MemoryOrder): AtomicValue<T> {
    return this.#modify('inc', AtomicOp.Add, this.#one(), false, order);
  }

  /**
   * Subtracts 1, and returns the previous value. Integers wrap. Not for `'bool'`. Never blocks.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_CLOSED` after `destroy`, `heap.detach`, or the release of the `Ref` that the atomic came from.
   */
  dec(this: Arithmetic, order?: MemoryOrder): AtomicValue<T> {
    return this.#modify('dec', AtomicOp.Add, this.#one(), true, order);
  }

  /**
   * Applies a bitwise AND with `mask`, and returns the previous value. The mask may be negative, as `~bit` is. Not for
   * `'f64'`. Never blocks.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_CLOSED` after `destroy`, `heap.detach`, or the release of the `Ref` that the atomic came from.
   */
  and(this: Bitwise, mask: AtomicValue<T>, order?: MemoryOrder): AtomicValue<T> {
    return this.#modify('and', AtomicOp.And, mask, false, order);
  }

  /**
   * Applies a bitwise OR with `mask`, and returns the previous value. The mask may be negative, as `~bit` is. Not for
   * `'f64'`. Never blocks.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_CLOSED` after `destroy`, `heap.detach`, or the release of the `Ref` that the atomic came from.
   */
  or(this: Bitwise, mask: AtomicValue<T>, order?: MemoryOrder): AtomicValue<T> {
    return this.#modify('or', AtomicOp.Or, mask, false, order);
  }

  /**
   * Applies a bitwise exclusive OR with `mask`, and returns the previous value. The mask may be negative, as `~bit` is.
   * Not for `'f64'`. Never blocks.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_CLOSED` after `destroy`, `heap.detach`, or the release of the `Ref` that the atomic came from.
   */
  xor(this: Bitwise, mask: AtomicValue<T>, order?: MemoryOrder): AtomicValue<T> {
    return this.#modify('xor', AtomicOp.Xor, mask, false, order);
  }

  #checkWaitable(method: string): void {
    if (this.#type.bytes < 4 || this.#type.family === 'f') throw this.#unsupported(method);
  }

  #waiting(expected: unknown, timeout: number, order: unknown, blocking: boolean): Waiting<WaitResult> {
    this.#checkWaitable('wait');
    this.#order(order, LOAD_ORDERS);
    checkMilliseconds(`${this.#word.handle.label}: the timeout`, timeout);
    return this.#word.wait(this.#check(expected) as number | bigint, timeout, blocking);
  }

  /**
   * For 32-bit and 64-bit integers: if the value is `expected`, blocks until `notify` or for `timeout` milliseconds, by
   * default without limit. Returns `'ok'`, `'not-equal'` or `'timed-out'`. It can return `'ok'` without a `notify`, so
   * check the value in a loop.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_UNSUPPORTED` on a thread that may not block, such as a page's main thread. Use `waitAsync` there.
   * @throws `ERR_CLOSED` after `destroy`, `heap.detach`, or the release of the `Ref` that the atomic came from.
   */
  wait(this: Waitable, expected: AtomicValue<T>, timeout = Number.POSITIVE_INFINITY, order?: LoadOrder): WaitResult {
    const { core, label } = this.#word.handle;
    const waiting = this.#waiting(expected, timeout, order, true);
    if (!core.mayBlock) throw new HeapError('ERR_UNSUPPORTED', `${label}: this thread may not block. Use waitAsync.`);
    return block(core, waiting);
  }

  /**
   * For 32-bit and 64-bit integers: if the value is `expected`, waits without blocking until `notify` or for `timeout`
   * milliseconds, by default without limit. Resolves to `'ok'`, `'not-equal'` or `'timed-out'`. It can give `'ok'`
   * without a `notify`, so check the value in a loop. A pending wait keeps the process alive.
   *
   * Rejects with a `TypeError` or `RangeError` for a bad argument, and with `ERR_CLOSED` after `destroy`,
   * `heap.detach`, or the release of the `Ref` that the atomic came from.
   */
  async waitAsync(
    this: Waitable,
    expected: AtomicValue<T>,
    timeout = Number.POSITIVE_INFINITY,
    order?: LoadOrder,
  ): Promise<WaitResult> {
    return settle(this.#word.handle.core, this.#waiting(expected, timeout, order, false));
  }

  /**
   * For 32-bit and 64-bit integers: wakes up to `count` waiters on any thread, by default all, and returns how many it
   * woke. Never blocks.
   *
   * @throws `TypeError` or `RangeError` for a bad argument.
   * @throws `ERR_CLOSED` after `destroy`, `heap.detach`, or the release of the `Ref` that the atomic came from.
   */
  notify(this: Waitable, count = Number.POSITIVE_INFINITY): number {
    this.#checkWaitable('notify');
    if (count !== Number.POSITIVE_INFINITY)
      checkInteger(`${this.#word.handle.label}: the count`, count, 0, Number.MAX_SAFE_INTEGER);
    return this.#word.notify(count);
  }

  /** @internal */
  [INSPECT](...args: InspectArguments): string {
    return display('SharedAtomic', this.name, args, (show) => `(${this.type}) { ${show(this.load())} }`);
  }

  /**
   * Frees a named atomic and its name. Its users and waiters, on every thread, get `ERR_CLOSED`.
   *
   * @throws `TypeError` for an atomic from `Ref.atomic`, which ends with its `Ref`.
   * @throws `ERR_CLOSED` if it has been destroyed already, or after `heap.detach`.
   */
  destroy(): void {
    if (this.#word.lease)
      throw new TypeError(`${this.#word.handle.label}: an atomic in a value ends with its Ref; call unref`);
    this.#word.handle.destroy();
  }
}
