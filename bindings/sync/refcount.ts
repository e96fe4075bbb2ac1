import { Kind } from '../../assembly/abi.js';
import { type Handle, labelFor, type OpenObjects } from '../core/objects/objects.js';
import { checkInteger } from '../errors/arguments.js';

const MAX_COUNT = 2 ** 32 - 1;

/**
 * A reference count for a resource of your own. Zero is final. Get one from `heap.refCount`.
 * It is a bare number: unlike a RefMap, it does not release a dead thread's references.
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

  /** Changes a count that is above `floor`, and returns the previous one. */
  #adjust(delta: number, floor: number): number {
    const handle = this.#handle;
    return handle.check(handle.core.wasm.refCountAdjust(handle.address, delta, floor));
  }

  /** Takes a reference. Throws a `RangeError` if the count is zero, or would overflow. */
  ref(): void {
    if (!this.tryRef()) throw new RangeError(`${this.#handle.label}: the count is 0, which is final. Use tryRef.`);
  }

  /** Takes a reference unless the count is zero, and says whether it did. */
  tryRef(): boolean {
    const previous = this.#adjust(1, 0);
    if (previous === MAX_COUNT) throw new RangeError(`${this.#handle.label}: the count would overflow ${MAX_COUNT}`);
    return previous > 0;
  }

  /** Drops a reference, and returns the previous count: 1 for the last. Throws a `RangeError` at zero. */
  unref(): number {
    return this.#drop(0);
  }

  /** Drops a reference unless it is the last, and says whether it did. */
  unrefIfNotLast(): boolean {
    return this.#drop(1) > 1;
  }

  #drop(floor: number): number {
    const previous = this.#adjust(-1, floor);
    if (previous === 0) throw new RangeError(`${this.#handle.label}: the count is 0, and would underflow`);
    return previous;
  }

  /** The count, which may have changed by the time that it is used. */
  read(): number {
    return this.#adjust(0, -1);
  }

  /** Frees the count and its name. Other threads get `ERR_CLOSED`. */
  destroy(): void {
    this.#handle.destroy();
  }
}
