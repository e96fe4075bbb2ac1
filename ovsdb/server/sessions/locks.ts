// RFC 7047's locks. They belong to a server, not to a database, and guard nothing but what clients `assert`.

import { OvsdbError, quote, syntaxError } from '../../values/error.js';
import { MAX_LOCKS } from '../limits.js';

/** For each name, who has the lock, and then who waits for it. */
export type LockQueues = Map<string, Locks[]>;

/** One connection's. */
export class Locks {
  readonly #queues: LockQueues;
  readonly #notify: (event: 'locked' | 'stolen', name: string) => void;
  /** The names that it has asked for and not unlocked, and whether by stealing. */
  readonly #asked = new Map<string, boolean>();

  constructor(queues: LockQueues, notify: (event: 'locked' | 'stolen', name: string) => void) {
    this.#queues = queues;
    this.#notify = notify;
  }

  owns(name: string): boolean {
    return this.#queues.get(name)?.[0] === this;
  }

  /** As a remote's `status` has it. */
  get status(): Record<string, string | undefined> {
    const list = (test: (place: number) => boolean): string | undefined =>
      [...this.#asked.keys()].filter((name) => test(this.#queues.get(name)?.indexOf(this) ?? -1)).join(' ') ||
      undefined;
    return {
      locks_held: list((place) => place === 0),
      locks_waiting: list((place) => place > 0),
      locks_lost: list((place) => place < 0),
    };
  }

  /** Whether it has the lock now. */
  request(name: string, steals: boolean): boolean {
    if (this.#asked.has(name)) throw syntaxError(`this connection must unlock ${quote(name)} before it asks again`);
    if (this.#asked.size >= MAX_LOCKS) {
      throw new OvsdbError('resources exhausted', `a connection may ask for ${MAX_LOCKS} locks`);
    }
    this.#asked.set(name, steals);
    const queue = this.#queues.get(name) ?? [];
    this.#queues.set(name, queue);
    if (!steals || queue.length === 0) return queue.push(this) === 1;
    const [victim] = queue;
    // One that waited in the queue gets the lock back. A thief does not.
    queue.splice(0, victim.#asked.get(name) ? 1 : 0, this);
    victim.#notify('stolen', name);
    return true;
  }

  unlock(name: string): void {
    if (!this.#asked.delete(name)) throw syntaxError(`this connection has not asked for the lock ${quote(name)}`);
    const queue = this.#queues.get(name) ?? [];
    const place = queue.indexOf(this);
    if (place >= 0) queue.splice(place, 1);
    if (queue.length === 0) this.#queues.delete(name);
    else if (place === 0) queue[0].#notify('locked', name);
  }

  unlockAll(): void {
    for (const name of this.#asked.keys()) this.unlock(name);
  }
}
