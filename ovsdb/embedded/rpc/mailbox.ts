// Messages from one thread to another, through the heap. Each is cut into numbered fragments in a map, of which only a
// few are there at a time, so any message fits in any heap. Either thread may be killed at any point: only the sender
// writes to its map, so the other never waits for a lock that a dead thread holds.

import type { SharedAtomic, SharedMap } from '../../../bindings/entrypoints/api.js';
import type { Catalog, ReaderSlot } from '../../rows/catalog.js';

const FRAGMENT_CHARACTERS = 8192;
const MOST_FRAGMENTS = 32;
const [MORE, LAST] = '+.';

interface FragmentQueue {
  readonly fragments: SharedMap<number, string>;
  /** How many the receiver has read. The sender removes those. */
  readonly taken: SharedAtomic<'f64'>;
}

type WakeWord = SharedAtomic<'i32'>;

export function wakeUp(wakeWord: WakeWord): void {
  wakeWord.inc();
  wakeWord.notify();
}

/** The shared objects that link a reader slot with the committing thread. */
export class Channel {
  readonly requests: FragmentQueue;
  readonly replies: FragmentQueue;
  readonly wakeWord: WakeWord;

  constructor({ heap }: Catalog, { prefix }: ReaderSlot) {
    const openQueue = (name: string): FragmentQueue => ({
      fragments: heap.map(prefix + name, { key: 'f64', value: 'string' }),
      taken: heap.atomic(`${prefix}${name} taken`, 'f64'),
    });
    this.requests = openQueue('requests');
    this.replies = openQueue('replies');
    this.wakeWord = heap.atomic(`${prefix}bell`, 'i32');
  }

  destroy(): void {
    for (const object of [...Object.values(this.requests), ...Object.values(this.replies), this.wakeWord])
      object.destroy();
  }
}

/** One end. It calls nothing by itself: its thread calls `take` and `post` when its own wake-up word changes. */
export class Mailbox {
  readonly #incoming: FragmentQueue;
  readonly #outgoing: FragmentQueue;
  /** The other end's. */
  readonly #wakeWord: WakeWord;
  readonly #queue: string[] = [];
  #first = 0;
  /** How much of the first message has been posted. */
  #offset = 0;
  #posted = 0;
  #removed = 0;
  #taken = 0;
  #partial = '';

  constructor(incoming: FragmentQueue, outgoing: FragmentQueue, wakeWord: WakeWord) {
    this.#incoming = incoming;
    this.#outgoing = outgoing;
    this.#wakeWord = wakeWord;
  }

  get hasUnposted(): boolean {
    return this.#first < this.#queue.length;
  }

  add(message: string): void {
    this.#queue.push(message);
  }

  /** Takes back the only message, unless some of it has been posted. */
  retract(): boolean {
    return this.#offset === 0 && this.#queue.length === this.#first + 1 && this.#queue.pop() !== undefined;
  }

  /** Posts as much as may be there. If the heap is full, it throws, and the rest stays for the next call. */
  post(most = MOST_FRAGMENTS): void {
    const before = this.#posted;
    try {
      const { fragments, taken } = this.#outgoing;
      for (const end = taken.load(); this.#removed < end; this.#removed++) fragments.delete(this.#removed);
      while (this.hasUnposted && this.#posted - this.#removed < most) {
        const message = this.#queue[this.#first];
        const end = this.#offset + FRAGMENT_CHARACTERS;
        fragments.set(this.#posted, (end < message.length ? MORE : LAST) + message.slice(this.#offset, end));
        this.#posted++;
        this.#offset = end < message.length ? end : 0;
        if (this.#offset === 0) this.#first++;
      }
    } finally {
      if (2 * this.#first >= this.#queue.length) this.#first -= this.#queue.splice(0, this.#first).length;
      if (this.#posted > before) wakeUp(this.#wakeWord);
    }
  }

  /**
   * Hands over the messages that have come: at most so many fragments, so that a fast sender cannot keep this thread.
   */
  take(receive: (message: string) => void, most = MOST_FRAGMENTS): void {
    for (let count = 0; count < most; count++) {
      const fragment = this.#incoming.fragments.get(this.#taken);
      if (fragment === undefined) return;
      this.#incoming.taken.store(++this.#taken);
      // A sender that has stopped for want of room has posted at least one such fragment since.
      if (this.#taken % (MOST_FRAGMENTS / 2) === 0) wakeUp(this.#wakeWord);
      const message = this.#partial + fragment.slice(1);
      this.#partial = fragment[0] === MORE ? message : '';
      if (fragment[0] === LAST) receive(message);
    }
  }
}
