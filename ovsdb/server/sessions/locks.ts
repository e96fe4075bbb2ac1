// The locks of RFC 7047 (`lock`, `steal` and `unlock`). They belong to a server, not to a database. They are advisory:
// a lock affects only the transactions that name it in an `assert` operation.

import { OvsdbError, quote, syntaxError } from '../../values/error.js';
import { MAX_ID_LENGTH, MAX_LOCKS } from '../limits.js';

/** An estimate of the bytes that a lock takes, apart from its name. */
const LOCK_BYTES = 256;

/** All of a server's locks. For each lock's name, the queue has the owner first, and then the waiters in order. */
export type LockQueues = Map<string, Locks[]>;

/** The locks that one session owns, waits for, or has lost. */
export class Locks {
  readonly #queues: LockQueues;
  readonly #notify: (event: 'locked' | 'stolen', name: string) => void;
  /** The locks that this session has requested and not unlocked. The value is true if the request was a `steal`. */
  readonly #requested = new Map<string, boolean>();

  constructor(queues: LockQueues, notify: (event: 'locked' | 'stolen', name: string) => void) {
    this.#queues = queues;
    this.#notify = notify;
  }

  /** An upper estimate of the memory that the names take. */
  get heldBytes(): number {
    return this.#requested.size * (MAX_ID_LENGTH + LOCK_BYTES);
  }

  owns(name: string): boolean {
    return this.#queues.get(name)?.[0] === this;
  }

  /** The keys of a remote's `status` column that list locks. Each has names between spaces, or is `undefined`. */
  get status(): Record<string, string | undefined> {
    const list = (test: (position: number) => boolean): string | undefined =>
      [...this.#requested.keys()].filter((name) => test(this.#queues.get(name)?.indexOf(this) ?? -1)).join(' ') ||
      undefined;
    return {
      locks_held: list((position) => position === 0),
      locks_waiting: list((position) => position > 0),
      locks_lost: list((position) => position < 0),
    };
  }

  /**
   * Handles `lock`, or `steal` if `steals` is true. Returns true if this session now owns the lock, and false if it has
   * joined the queue. Throws if it has requested this lock already, or too many.
   */
  request(name: string, steals: boolean): boolean {
    if (this.#requested.has(name)) throw syntaxError(`this connection must unlock ${quote(name)} before it asks again`);
    if (this.#requested.size >= MAX_LOCKS) {
      throw new OvsdbError('resources exhausted', `a connection may ask for ${MAX_LOCKS} locks`);
    }
    if (name.length > MAX_ID_LENGTH) {
      throw new OvsdbError('resources exhausted', `a lock's name may have ${MAX_ID_LENGTH} characters`);
    }
    this.#requested.set(name, steals);
    const queue = this.#queues.get(name) ?? [];
    this.#queues.set(name, queue);
    if (!steals || queue.length === 0) return queue.push(this) === 1;
    const [victim] = queue;
    // A victim that used `lock` stays next in the queue, and so gets the lock back. One that used `steal` is removed.
    queue.splice(0, victim.#requested.get(name) ? 1 : 0, this);
    victim.#notify('stolen', name);
    return true;
  }

  /** Releases the lock to the next waiter, or gives up waiting for it. Throws if this session has not requested it. */
  unlock(name: string): void {
    if (!this.#requested.delete(name)) throw syntaxError(`this connection has not asked for the lock ${quote(name)}`);
    const queue = this.#queues.get(name) ?? [];
    const position = queue.indexOf(this);
    if (position >= 0) queue.splice(position, 1);
    if (queue.length === 0) this.#queues.delete(name);
    else if (position === 0) queue[0].#notify('locked', name);
  }

  unlockAll(): void {
    for (const name of this.#requested.keys()) this.unlock(name);
  }
}
