// The values of one key, as an async iterator.

import { isolate, type Plain, samePlain } from '../../codec/field.js';
import { keepingAlive, nextTurn } from '../scheduling/timers.js';
import type { Table } from './table.js';
import { WriteWait } from './write-wait.js';

/** Not a generator, whose `return` would have to wait for the next change. It holds nothing between calls of `next`. */
export class Watcher<T> implements AsyncIterableIterator<T> {
  readonly #table: Table;
  readonly #key: Plain;
  readonly #signal: AbortSignal | undefined;
  /** What was yielded last. */
  #last: [Plain | undefined] | undefined;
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

  /** Sleeps for as long as the value that was just read may stay. */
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
    // A key that changes faster than the loop's body runs would otherwise keep the thread in microtasks for good.
    if (this.#last) await nextTurn();
    // The first look after each sleep comes without a wait, which a changed value makes needless.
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
