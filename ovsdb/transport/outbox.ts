// A connection's output queue, which keeps messages in order. Short messages that are sent together go out in one
// write. A long message is streamed, and is produced only as fast as the peer reads it.

import type { Socket } from 'node:net';
import process from 'node:process';
import type { Text } from '../rows/format-table.js';
import { BACKLOG_BYTES } from './limits.js';
import { socketWriter } from './socket-writer.js';

/** A long text is written in pieces of this size, so that no more than that is copied for a peer that does not read. */
const PIECE_LENGTH = 2 ** 17;

/** A message that is streamed: `opening`, then each piece of `body`, then `closing`. */
export interface LongMessage {
  readonly opening: string;
  readonly body: AsyncIterable<Text> | Iterable<Text>;
  readonly closing: string;
  /** If true and the body is empty, nothing is sent, not even `opening` and `closing`. */
  readonly isOptional?: boolean;
  /** An estimate of the memory that the body holds. */
  readonly heldBytes: number;
  /** Frees what the body needs. It is called once, whether or not the message was sent. */
  release?(): void;
}

interface Events {
  /** `heldBytes` may have grown. */
  onGrowth(): void;
  /** The outbox is no longer backlogged. */
  onRoom(): void;
  /**
   * A queued message could not be produced or written. Part of it may have been sent, so the connection is unusable.
   */
  onFailure(error: unknown): void;
}

function* piecesOf(text: Text): Generator<Text> {
  for (let start = 0, end = 0; start < text.length; start = end) {
    end += PIECE_LENGTH;
    // The halves of a surrogate pair must be encoded together.
    if (typeof text === 'string' && (text.charCodeAt(end) & 0xfc00) === 0xdc00) end++;
    yield typeof text === 'string' ? text.slice(start, end) : text.subarray(start, end);
  }
}

export class Outbox {
  /** The outboxes that have collected short messages since the last tick. */
  static #due: Outbox[] = [];
  readonly #write: (text: string) => void;
  readonly #socket: Socket;
  readonly #events: Events;
  /**
   * The message that is being written comes first, followed by everything sent since. The queue is used only from the
   * start of a long message until the messages behind it have been written.
   */
  readonly #queue: (LongMessage | string)[] = [];
  /** Short messages that wait to be written together, on the next tick. */
  #text = '';
  /** The length of the short messages in the queue. */
  #queuedLength = 0;
  /** The long messages in the queue. */
  readonly #longMessages = new Set<LongMessage>();
  #wasBacklogged = false;

  constructor(socket: Socket, events: Events) {
    this.#socket = socket;
    this.#events = events;
    this.#write = socketWriter(socket);
    socket.on('drain', () => this.#notifyIfRoom());
  }

  get #isFull(): boolean {
    return this.#queue.length > 0 || this.#text.length + this.#socket.writableLength > BACKLOG_BYTES;
  }

  /**
   * Whether senders should hold back, because a long message is being written or more than `BACKLOG_BYTES` are unsent.
   * Once this has returned true it stays true until `onRoom` is called, so whoever held back is sure to be told.
   */
  get isBacklogged(): boolean {
    this.#wasBacklogged ||= this.#isFull;
    return this.#wasBacklogged;
  }

  /** Whether all output has been passed to the socket, which may still have some in its own buffer. */
  get isEmpty(): boolean {
    return this.#queue.length === 0 && this.#text === '';
  }

  /** Whether later output is waiting for a long message to be produced, rather than for the peer to read. */
  get isProducing(): boolean {
    return this.#queue.length > 0 && this.#socket.writableLength === 0;
  }

  /** An estimate of the memory that unsent output takes. */
  get heldBytes(): number {
    let bytes = 2 * (this.#text.length + this.#queuedLength + this.#socket.writableLength);
    if (this.#longMessages.size > 0) for (const { heldBytes } of this.#longMessages) bytes += heldBytes;
    return bytes;
  }

  /** A long message calls this when its `heldBytes` has grown while it is not being written. */
  readonly onGrowth = (): void => this.#events.onGrowth();

  #notifyIfRoom(): void {
    if (!this.#wasBacklogged || this.#isFull) return;
    this.#wasBacklogged = false;
    this.#events.onRoom();
  }

  /** Sends a whole message. It is accepted even if the outbox is backlogged. */
  send(text: string): void {
    if (text.length > BACKLOG_BYTES) {
      return void this.sendLong({ opening: '', body: [text], closing: '', heldBytes: 2 * text.length });
    }
    if (this.#queue.length > 0) {
      this.#queue.push(text);
      this.#queuedLength += text.length;
      return void this.#events.onGrowth();
    }
    if (this.#text === '' && Outbox.#due.push(this) === 1) process.nextTick(Outbox.#flushDue);
    this.#text += text;
  }

  static #flushDue(): void {
    const due = Outbox.#due;
    Outbox.#due = [];
    for (const outbox of due) {
      outbox.flush();
      if (outbox.#socket.writableLength > 0) outbox.#events.onGrowth();
      outbox.#notifyIfRoom();
    }
  }

  /** Writes the collected short messages now, without waiting for the next tick. */
  flush(): void {
    if (this.#text !== '' && this.#socket.writable) this.#write(this.#text);
    this.#text = '';
  }

  /** Streams a message, after everything that was sent before it. */
  sendLong(message: LongMessage): void {
    this.#longMessages.add(message);
    // Writing starts in a microtask, so that the caller can finish its own bookkeeping before any callback.
    if (this.#queue.push(message) === 1) queueMicrotask(() => this.#writeQueue());
    this.flush();
    this.#events.onGrowth();
  }

  /** Writes the queued messages one after another, until the queue is empty. */
  async #writeQueue(): Promise<void> {
    for (; this.#queue.length > 0; this.#queue.shift()) {
      const message = this.#queue[0];
      try {
        if (typeof message !== 'string') await this.#writeLong(message);
        else if (this.#socket.writable) this.#socket.write(message);
      } catch (error) {
        this.#events.onFailure(error);
      } finally {
        if (typeof message === 'string') this.#queuedLength -= message.length;
        else if (this.#longMessages.delete(message)) message.release?.();
      }
    }
    // Have `onRoom` called even if nobody has read `isBacklogged`: an ending connection may be waiting for the queue.
    this.#wasBacklogged = true;
    this.#notifyIfRoom();
  }

  async #writeLong({ opening, body, closing, isOptional }: LongMessage): Promise<void> {
    const socket = this.#socket;
    let isOpened = false;
    if (!socket.writable) return;
    for await (const text of body) {
      this.#events.onGrowth();
      for (const piece of piecesOf(text)) {
        if (!socket.writable) return;
        if (!isOpened) socket.write(opening);
        isOpened = true;
        socket.write(piece);
        if (socket.writableNeedDrain) await this.#socketDrained();
      }
      if (!socket.writable) return;
    }
    if (socket.writable && (isOpened || !isOptional)) socket.write(isOpened ? closing : opening + closing);
  }

  /** Resolves when the socket can take more output, or has closed. */
  #socketDrained(): Promise<void> {
    const socket = this.#socket;
    return new Promise((resolve) => {
      function done(): void {
        socket.off('drain', done).off('close', done);
        resolve();
      }
      socket.on('drain', done).on('close', done);
    });
  }
}
