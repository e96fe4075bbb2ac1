// The async iterator behind `watch`, which yields one key's value each time that it changes.

import { isolate, type Plain, samePlain } from '../../codec/field.js';
import { keepingAlive, nextTurn } from '../scheduling/timers.js';
import type { Table } from './table.js';
import { WriteWait } from './write-wait.js';

/**
 * This is a class because an async generator's `return` would have to wait for the next change.
 *
 * A watcher is idle, and holds nothing in the heap, between calls of `next`. During one it is waiting, until the value
 * differs from the last that it yielded. It is over, for good, after `return`, an error, an abort, `destroy` or
 * `detach`.
 */
export class Watcher<T> implements AsyncIterableIterator<T> {
  readonly #table: Table;
  readonly #key: Plain;
  readonly #signal: AbortSignal | undefined;
  /** The last value that was yielded, in an array so that an absent key differs from "nothing yielded yet". */
  #last: [Plain | undefined] | undefined;
  /** Makes overlapping calls of `next` run in order. An error reaches that call's caller, and ends the iteration. */
  #queue: Promise<unknown> = Promise.resolve();
  #isDone = false;
  #wait: WriteWait | undefined;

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

  protected read(key: Plain): Plain | undefined {
    return this.#table.get(key);
  }

  /** Sleeps until the value that was just read may have changed. */
  protected async sleep(wait: WriteWait): Promise<void> {
    this.#signal?.addEventListener('abort', wait.end);
    await keepingAlive(wait.ended);
    this.#signal?.removeEventListener('abort', wait.end);
  }

  get #isOver(): boolean {
    const { core, handle } = this.#table;
    return Boolean(this.#isDone || this.#signal?.aborted || core.detached || core.wasm.objectIsClosed(handle.address));
  }

  #isNew(plain: Plain | undefined): boolean {
    if (!this.#last) return true;
    const [last] = this.#last;
    return plain === undefined || last === undefined ? plain !== last : !samePlain(plain, last);
  }

  async #next(): Promise<IteratorResult<T, undefined>> {
    // Let the event loop run. Otherwise a key that keeps changing would hold the thread in microtasks for ever.
    if (this.#last) await nextTurn();
    // Reads alternate. The first sets up no wait, which would be wasted if the value has changed. The second begins a
    // wait before it reads, so that no write is missed, and then sleeps.
    for (let waits = false; !this.#isOver; waits = !waits) {
      const wait = waits ? new WriteWait(this.#table, this.#key) : undefined;
      this.#wait = wait;
      try {
        const plain = this.read(this.#key);
        if (this.#isNew(plain)) {
          this.#last = [plain];
          return { done: false, value: (plain === undefined ? plain : this.#table.value.revive(isolate(plain))) as T };
        }
        if (wait) await this.sleep(wait);
      } catch (error) {
        // A read that fails because the map was destroyed meanwhile ends the iteration without an error.
        if (!this.#isOver) throw error;
      } finally {
        wait?.end();
      }
    }
    return this.return();
  }

  async return(): Promise<IteratorReturnResult<undefined>> {
    this.#isDone = true;
    this.#last = undefined;
    this.#wait?.end();
    return { done: true, value: undefined };
  }

  [Symbol.asyncIterator](): this {
    return this;
  }
}
