// `SharedRefCount`: an atomic reference count that cannot rise from zero.

import { Kind } from '../../assembly/abi.js';
import { type Handle, labelFor, type OpenObjects } from '../core/objects/objects.js';
import { checkInteger } from '../errors/arguments.js';

const MAX_COUNT = 2 ** 32 - 1;

/**
 * A reference count for a resource of your own. Once it has reached zero, it stays there. It does not record who holds
 * the references, so unlike a RefMap it does not release those of a dead thread. Get one from `heap.refCount`.
 */
export class SharedRefCount {
  /** The name under which every thread opens this count. */
  readonly name: string;
  readonly #handle: Handle;

  /** @internal */
  constructor(objects: OpenObjects, name: string, initial: number) {
    const label = labelFor('refCount', name);
    checkInteger(`${label}: the initial count`, initial, 1, MAX_COUNT);
    this.name = name;
    this.#handle = objects.open(name, label, { kind: Kind.RefCount, type: 'refCount', initial: BigInt(initial) });
  }

  /** Adds `delta`, unless the count is `floor` or less or would overflow. Returns the previous count either way. */
  #adjust(delta: number, floor: number): number {
    const handle = this.#handle;
    return handle.check(handle.core.wasm.refCountAdjust(handle.address, delta, floor));
  }

  /**
   * Adds one to the count. Never blocks.
   *
   * @throws `RangeError` if the count is zero, or would pass 2^32 - 1.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  ref(): void {
    if (!this.tryRef()) throw new RangeError(`${this.#handle.label}: the count is 0, which is final. Use tryRef.`);
  }

  /**
   * Adds one to the count unless it is zero, and returns whether it did. Never blocks.
   *
   * @throws `RangeError` if the count would pass 2^32 - 1.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  tryRef(): boolean {
    const previous = this.#adjust(1, 0);
    if (previous === MAX_COUNT) throw new RangeError(`${this.#handle.label}: the count would overflow ${MAX_COUNT}`);
    return previous > 0;
  }

  /**
   * Subtracts one from the count, and returns the previous count: 1 for the last reference. Never blocks.
   *
   * @throws `RangeError` if the count is zero.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  unref(): number {
    return this.#drop(0);
  }

  /**
   * Subtracts one from the count unless that would give zero, and returns whether it did. Never blocks.
   *
   * @throws `RangeError` if the count is zero.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  unrefIfNotLast(): boolean {
    return this.#drop(1) > 1;
  }

  #drop(floor: number): number {
    const previous = this.#adjust(-1, floor);
    if (previous === 0) throw new RangeError(`${this.#handle.label}: the count is 0, and would underflow`);
    return previous;
  }

  /**
   * Returns the count, which another thread may change at any moment. Never blocks.
   *
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  read(): number {
    return this.#adjust(0, -1);
  }

  /**
   * Frees the count and its name, whatever its value. Its users, on every thread, get `ERR_CLOSED`.
   *
   * @throws `ERR_CLOSED` if it has been destroyed already, or after `heap.detach`.
   */
  destroy(): void {
    this.#handle.destroy();
  }
}
