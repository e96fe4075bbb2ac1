// Carries messages between two threads through the heap. A message is cut into numbered fragments, which the sender
// puts in a shared map. Only a few fragments are in the map at a time, so a message may be larger than the heap.
//
// Either thread may be killed at any point. A fragment is one `set`, so it arrives whole or not at all. Only the sender
// writes to the map, so the receiver never waits for a lock that a dead sender holds.

import type { SharedAtomic, SharedMap } from '../../../bindings/entrypoints/api.js';
import type { Catalog, ReaderSlot } from '../../rows/catalog.js';

const FRAGMENT_CHARACTERS = 8192;
/** How many fragments a sender may have in the heap before it waits for the receiver. */
const MAX_FRAGMENTS = 32;
/** A fragment's first character says whether more of its message follows. */
const [MORE, LAST] = '+.';

/** One direction of a channel. */
interface FragmentQueue {
  /** The fragments by their number, which counts from 0. */
  readonly fragments: SharedMap<number, string>;
  /** How many fragments the receiver has read. The sender deletes those from the map. */
  readonly taken: SharedAtomic<'f64'>;
}

/**
 * A counter on which a thread waits for work. The thread loads the counter, looks for work, and then waits only while
 * the counter is unchanged, so it cannot miss a `wakeUp`.
 */
type WakeWord = SharedAtomic<'i32'>;

export function wakeUp(wakeWord: WakeWord): void {
  wakeWord.inc();
  wakeWord.notify();
}

/** The shared objects that link one client thread, known by its reader slot, with the committing thread. */
export class Channel {
  readonly requests: FragmentQueue;
  readonly replies: FragmentQueue;
  /** The client thread waits on this. The committing thread waits on the catalog's wake-up word, for all channels. */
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

/**
 * One thread's end of a channel. A mailbox does nothing by itself: its owner calls `take` and `post` whenever the
 * owner's wake-up word changes.
 *
 * An outgoing message is queued in this thread's memory by `add`, and until its first fragment is posted, `retract` can
 * take it back. Each of its fragments then goes through these states:
 * - posted: the sender's `post` has put it in the shared map, and wakes the receiver.
 * - taken: the receiver's `take` has read it, and has raised the shared count `taken`. The receiver delivers the
 *   message when it takes the last fragment.
 * - removed: the sender's next `post` has deleted it from the map, which makes room for another.
 */
export class Mailbox {
  readonly #incoming: FragmentQueue;
  readonly #outgoing: FragmentQueue;
  /** The wake-up word of the thread at the other end. */
  readonly #wakeWord: WakeWord;
  /** Outgoing messages. Those before the index `#firstUnposted` have been posted in full. */
  readonly #queue: string[] = [];
  #firstUnposted = 0;
  /** How many characters of the message at `#firstUnposted` have been posted. */
  #offset = 0;
  /** How many outgoing fragments have been posted, which is also the next one's number. */
  #posted = 0;
  /** How many outgoing fragments have been deleted from the map. */
  #removed = 0;
  /** How many incoming fragments have been read. */
  #taken = 0;
  /** The start of an incoming message whose last fragment has not been taken yet. */
  #partial = '';

  constructor(incoming: FragmentQueue, outgoing: FragmentQueue, wakeWord: WakeWord) {
    this.#incoming = incoming;
    this.#outgoing = outgoing;
    this.#wakeWord = wakeWord;
  }

  get hasUnposted(): boolean {
    return this.#firstUnposted < this.#queue.length;
  }

  /** Queues a message for the next `post`. */
  add(message: string): void {
    this.#queue.push(message);
  }

  /** Takes back the message just added, unless another is waiting or part of it is posted. Returns whether it did. */
  retract(): boolean {
    return this.#offset === 0 && this.#queue.length === this.#firstUnposted + 1 && this.#queue.pop() !== undefined;
  }

  /**
   * Deletes the fragments that the receiver has taken, and posts new ones until `limit` are in the map. If the heap is
   * full, this throws, and what is unposted stays queued for the next call.
   */
  post(limit = MAX_FRAGMENTS): void {
    const before = this.#posted;
    try {
      const { fragments, taken } = this.#outgoing;
      for (const end = taken.load(); this.#removed < end; this.#removed++) fragments.delete(this.#removed);
      while (this.hasUnposted && this.#posted - this.#removed < limit) {
        const message = this.#queue[this.#firstUnposted];
        const end = this.#offset + FRAGMENT_CHARACTERS;
        fragments.set(this.#posted, (end < message.length ? MORE : LAST) + message.slice(this.#offset, end));
        this.#posted++;
        this.#offset = end < message.length ? end : 0;
        if (this.#offset === 0) this.#firstUnposted++;
      }
    } finally {
      // Posted messages are dropped only once they are half of the queue, to avoid shifting a long queue each time.
      if (2 * this.#firstUnposted >= this.#queue.length)
        this.#firstUnposted -= this.#queue.splice(0, this.#firstUnposted).length;
      if (this.#posted > before) wakeUp(this.#wakeWord);
    }
  }

  /**
   * Calls `receive` for each message that has arrived in full. It reads at most `limit` fragments, so that a fast
   * sender cannot keep this thread from its other work.
   */
  take(receive: (message: string) => void, limit = MAX_FRAGMENTS): void {
    for (let count = 0; count < limit; count++) {
      const fragment = this.#incoming.fragments.get(this.#taken);
      if (fragment === undefined) return;
      this.#incoming.taken.store(++this.#taken);
      // The sender may be waiting for room. A waiting sender has posted MAX_FRAGMENTS fragments that it has not seen
      // taken, so a wake-up after every half of that number always reaches it.
      if (this.#taken % (MAX_FRAGMENTS / 2) === 0) wakeUp(this.#wakeWord);
      const message = this.#partial + fragment.slice(1);
      this.#partial = fragment[0] === MORE ? message : '';
      if (fragment[0] === LAST) receive(message);
    }
  }
}
