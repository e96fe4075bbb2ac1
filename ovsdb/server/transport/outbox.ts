// What is still to be written to a connection, in order. A turn's messages go out together, and a long message is
// made only as fast as the peer reads it.

import type { Socket } from 'node:net';
import process from 'node:process';
import { BACKLOG_BYTES } from '../limits.js';

/** A long text is written in pieces, so that a slow reader can be told from one that has stopped. */
const PIECE_BYTES = 2 ** 18;

export interface LongMessage {
  readonly opening: string;
  readonly body: AsyncIterable<Uint8Array> | Iterable<Uint8Array>;
  readonly closing: string;
  /** Whether nothing at all is sent if the body is empty. */
  readonly isOptional?: boolean;
  /** Called once, whether or not it was sent. */
  release?(): void;
}

interface Events {
  /** The peer has taken a piece of a long message. */
  onProgress(): void;
  /** It may no longer be backlogged. */
  onRoom(): void;
  onFailure(error: unknown): void;
}

function* piecesOf(text: string): Generator<Uint8Array> {
  const bytes = Buffer.from(text);
  for (let at = 0; at < bytes.length; at += PIECE_BYTES) yield bytes.subarray(at, at + PIECE_BYTES);
}

export class Outbox {
  readonly #socket: Socket;
  readonly #events: Events;
  /** The first is being written. Whatever is sent meanwhile queues behind it. */
  readonly #queue: (LongMessage | string)[] = [];
  #text = '';
  #wasBacklogged = false;

  constructor(socket: Socket, events: Events) {
    this.#socket = socket;
    this.#events = events;
    socket.on('drain', () => this.#offerRoom());
  }

  get #isFull(): boolean {
    return this.#queue.length > 0 || this.#text.length + this.#socket.writableLength > BACKLOG_BYTES;
  }

  /** Once it is, it stays so until `onRoom`. */
  get isBacklogged(): boolean {
    this.#wasBacklogged ||= this.#isFull;
    return this.#wasBacklogged;
  }

  /** Whether the socket has been given everything. */
  get isEmpty(): boolean {
    return this.#queue.length === 0 && this.#text === '';
  }

  #offerRoom(): void {
    if (!this.#wasBacklogged || this.#isFull) return;
    this.#wasBacklogged = false;
    this.#events.onRoom();
  }

  send(text: string): void {
    if (text.length > BACKLOG_BYTES) return void this.sendLong({ opening: '', body: piecesOf(text), closing: '' });
    if (this.#queue.length > 0) return void this.#queue.push(text);
    if (this.#text === '') process.nextTick(this.#flushLater);
    this.#text += text;
  }

  readonly #flushLater = (): void => {
    this.flush();
    this.#offerRoom();
  };

  flush(): void {
    if (this.#text !== '' && this.#socket.writable) this.#socket.write(this.#text);
    this.#text = '';
  }

  sendLong(message: LongMessage): void {
    if (this.#queue.push(message) > 1) return;
    this.flush();
    void this.#drain();
  }

  async #drain(): Promise<void> {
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
    this.#wasBacklogged = true;
    this.#offerRoom();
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
        if (!socket.write(bytes)) await this.#drained();
      }
      this.#events.onProgress();
    }
    if (socket.writable && (isOpened || !isOptional)) socket.write(isOpened ? closing : opening + closing);
  }

  #drained(): Promise<void> {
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
