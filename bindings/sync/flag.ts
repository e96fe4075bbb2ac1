import { AtomicOp, Kind } from '../../assembly/abi.js';
import { labelFor, type OpenObjects } from '../core/objects/objects.js';
import { SharedWord, WordType } from '../core/objects/word.js';
import { ALL_ORDERS, checkOrder, type MemoryOrder, STORE_ORDERS, type StoreOrder } from './order.js';

/** A flag that starts clear, as C11's `atomic_flag`. Get one from `heap.flag`. */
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

  /** Sets the flag, and returns whether it was set already. Of several threads, exactly one gets `false`. */
  testAndSet(order?: MemoryOrder): boolean {
    checkOrder(this.#word.handle.label, order, ALL_ORDERS);
    return this.#word.applyNarrow(AtomicOp.Exchange, 1, 0) !== 0;
  }

  /** Clears the flag. */
  clear(order?: StoreOrder): void {
    checkOrder(this.#word.handle.label, order, STORE_ORDERS);
    this.#word.applyNarrow(AtomicOp.Exchange, 0, 0);
  }

  /** Frees the flag and its name. Other threads get `ERR_CLOSED`. */
  destroy(): void {
    this.#word.handle.destroy();
  }
}
