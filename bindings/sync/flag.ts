// `SharedFlag`: an atomic test-and-set flag.

import { AtomicOp, Kind } from '../../assembly/abi.js';
import { labelFor, type OpenObjects } from '../core/objects/objects.js';
import { SharedWord, WordType } from '../core/objects/word.js';
import { ALL_ORDERS, checkOrder, type MemoryOrder, STORE_ORDERS, type StoreOrder } from './order.js';

/**
 * A flag that starts clear, like C11's `atomic_flag`. It has no owner, so it stays set if the thread that set it dies.
 * Get one from `heap.flag`.
 */
export class SharedFlag {
  /** The name under which every thread opens this flag. */
  readonly name: string;
  readonly #word: SharedWord;

  /** @internal */
  constructor(objects: OpenObjects, name: string) {
    const label = labelFor('flag', name);
    this.name = name;
    this.#word = new SharedWord(
      objects.open(name, label, { kind: Kind.Flag, type: 'flag', initial: 0n }),
      new WordType(label, 'u8'),
    );
  }

  /**
   * Sets the flag, and returns whether it was set already. Of several threads that race to set a clear flag, exactly
   * one gets `false`. Never blocks.
   *
   * @throws `TypeError` or `RangeError` for a bad memory order.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  testAndSet(order?: MemoryOrder): boolean {
    checkOrder(this.#word.handle.label, order, ALL_ORDERS);
    return this.#word.applyNarrow(AtomicOp.Exchange, 1, 0) !== 0;
  }

  /**
   * Clears the flag. Never blocks.
   *
   * @throws `TypeError` or `RangeError` for a memory order that a store cannot have.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  clear(order?: StoreOrder): void {
    checkOrder(this.#word.handle.label, order, STORE_ORDERS);
    this.#word.applyNarrow(AtomicOp.Exchange, 0, 0);
  }

  /**
   * Frees the flag and its name. Its users, on every thread, get `ERR_CLOSED`.
   *
   * @throws `ERR_CLOSED` if it has been destroyed already, or after `heap.detach`.
   */
  destroy(): void {
    this.#word.handle.destroy();
  }
}
