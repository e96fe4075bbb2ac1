// Waiting for a key's value to change; assembly/map/watch.ts has the protocol.

import { Scratch } from '../../assembly/abi.js';
import { isolate, type Plain, samePlain } from '../codec/field.js';
import type { Table } from './table.js';
import { delay, keepingAlive } from './timers.js';
import { hasWaitAsync } from './waiting.js';

/** Only where the runtime cannot wait. */
const POLL_MS = 10;

/** Not a generator, whose `return` would have to wait for the next change. It holds nothing between calls of `next`. */
export class Watcher<T> implements AsyncIterableIterator<T> {
  readonly #table: Table;
  readonly #key: Plain;
  readonly #signal: AbortSignal | undefined;
  /** What was yielded last. */
  #last: [Plain | undefined] | undefined;
  #queue: Promise<unknown> = Promise.resolve();
  #isDone = false;
  #wake: (() => void) | undefined;

  constructor(table: Table, key: Plain, signal: AbortSignal | undefined) {
    this.#table = table;
    this.#key = key;
    this.#signal = signal;
  }

  next(): Promise<IteratorResult<T, undefined>> {
    const result = this.#queue.then(() => this.#next());
    this.#queue = result.then(
      () => {},
      () => this.return(),
    );
    return result;
  }

  async #next(): Promise<IteratorResult<T, undefined>> {
    const table = this.#table;
    const { core, handle } = table;
    const isOver = (): unknown =>
      this.#isDone || this.#signal?.aborted || core.detached || core.wasm.objectIsClosed(handle.address);
    for (let isArmed = false; !isOver(); ) {
      const sleep = isArmed ? this.#sleep() : undefined;
      let plain: Plain | undefined;
      try {
        plain = table.get(this.#key);
      } catch (error) {
        this.#wake?.();
        if (isOver()) break;
        throw error;
      }
      const [last] = this.#last ?? [];
      if (!this.#last || (plain === undefined || last === undefined ? plain !== last : !samePlain(plain, last))) {
        this.#wake?.();
        this.#last = [plain];
        return { done: false, value: (plain === undefined ? plain : table.value.revive(isolate(plain))) as T };
      }
      await sleep;
      isArmed = !isArmed;
    }
    return this.return();
  }

  /** Begins to wait before it returns, so that a write after the caller's next read ends the wait. */
  async #sleep(): Promise<void> {
    if (!hasWaitAsync) return void (await delay(POLL_MS));
    const { core, handle } = this.#table;
    this.#table.putKey(this.#key);
    const address = core.wasm.watchArm(handle.address);
    const word = core.heapWords as Int32Array<SharedArrayBuffer>;
    const { value } = Atomics.waitAsync(word, address / 4, core.words[Scratch.Detail / 4]);
    // It leaves the word armed, since a kill between disarming and waking would strand the word's other watchers.
    const wake = (): void => void Atomics.notify(word, address / 4);
    this.#wake = wake;
    core.sleepers.add(wake);
    this.#signal?.addEventListener('abort', wake);
    await keepingAlive(value);
    this.#signal?.removeEventListener('abort', wake);
    core.sleepers.delete(wake);
    if (this.#wake === wake) this.#wake = undefined;
  }

  async return(): Promise<IteratorReturnResult<undefined>> {
    this.#isDone = true;
    this.#last = undefined;
    this.#wake?.();
    return { done: true, value: undefined };
  }

  [Symbol.asyncIterator](): this {
    return this;
  }
}
