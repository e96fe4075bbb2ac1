// A connection's output queue, which keeps messages in order. Short messages that are sent together go out in one
// write. A long message is streamed, and is produced only as fast as the peer reads it.

import type { Socket } from 'node:net';
import process from 'node:process';
import { BACKLOG_BYTES } from '../limits.js';

/**
 * A long text is written in pieces of this size. Each piece that the peer reads counts as activity, so the inactivity
 * probe can tell a slow reader from one that has stopped.
 */
const PIECE_BYTES = 2 ** 18;

/** A message that is streamed: `opening`, then each piece of `body`, then `closing`. */
export interface LongMessage {
  readonly opening: string;
  readonly body: AsyncIterable<Uint8Array> | Iterable<Uint8Array>;
  readonly closing: string;
  /** If true and the body is empty, nothing is sent, not even `opening` and `closing`. */
  readonly isOptional?: boolean;
  /** Frees what the body needs. It is called once, whether or not the message was sent. */
  release?(): void;
}

interface Events {
  /** A piece of a long message has been produced, and the socket has accepted it. */
  onProgress(): void;
  /** The outbox is no longer backlogged. */
  onRoom(): void;
  /**
   * A queued message could not be produced or written. Part of it may have been sent, so the connection is unusable.
   */
  onFailure(error: unknown): void;
}

function* piecesOf(text: string): Generator<Uint8Array> {
  const bytes = Buffer.from(text);
  for (let at = 0; at < bytes.length; at += PIECE_BYTES) yield bytes.subarray(at, at + PIECE_BYTES);
}

export class Outbox {
  readonly #socket: Socket;
  readonly #events: Events;
  /**
   * The message that is being written comes first, followed by everything sent since. The queue is used only from the
   * start of a long message until the messages behind it have been written.
   */
  readonly #queue: (LongMessage | string)[] = [];
  /** Short messages that wait to be written together, on the next tick. */
  #text = '';
  #wasBacklogged = false;

  constructor(socket: Socket, events: Events) {
    this.#socket = socket;
    this.#events = events;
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

  #notifyIfRoom(): void {
    if (!this.#wasBacklogged || this.#isFull) return;
    this.#wasBacklogged = false;
    this.#events.onRoom();
  }

  /** Sends a whole message. It is accepted even if the outbox is backlogged. */
  send(text: string): void {
    if (text.length > BACKLOG_BYTES) return void this.sendLong({ opening: '', body: piecesOf(text), closing: '' });
    if (this.#queue.length > 0) return void this.#queue.push(text);
    if (this.#text === '') process.nextTick(this.#flushLater);
    this.#text += text;
  }

  readonly #flushLater = (): void => {
    this.flush();
    this.#notifyIfRoom();
  };

  /** Writes the collected short messages now, without waiting for the next tick. */
  flush(): void {
    if (this.#text !== '' && this.#socket.writable) this.#socket.write(this.#text);
    this.#text = '';
  }

  /** Streams a message, after everything that was sent before it. */
  sendLong(message: LongMessage): void {
    if (this.#queue.push(message) > 1) return;
    this.flush();
    void this.#writeQueue();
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
        if (typeof message !== 'string') message.release?.();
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
    for await (const bytes of body) {
      if (!socket.writable) return;
      if (bytes.length > 0) {
        if (!isOpened) socket.write(opening);
        isOpened = true;
        if (!socket.write(bytes)) await this.#socketDrained();
      }
      this.#events.onProgress();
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
