// JSON-RPC 1.0 on a stream socket, in Open vSwitch's dialect. It knows nothing of commands.
// Every reply goes out in an escaped form that Open vSwitch's parser accepts.

import type { Socket } from 'node:net';
import { deadline } from './deadline.js';
import { escapeId, escapeJson, escapeText } from './escaping.js';
import { Framer, ProtocolError } from './framing.js';
import { classify, type Message } from './message.js';

export interface Limits {
  maxBytes: number;
  maxDepth: number;
  /** How long the peer may take to finish a message that it has begun, or to read on. 0 for ever. */
  stallMs: number;
}

/** Writing in pieces tells a slow reader from one that has stopped. */
const PIECE_BYTES = 65_536;

const endOfReply = (id: unknown): string => `,"error":null,"id":${escapeId(id)}}`;

export class JsonRpcStream {
  readonly #socket: Socket;
  readonly #limits: Limits;
  #nextId = 0;

  constructor(socket: Socket, limits: Limits) {
    this.#socket = socket;
    this.#limits = limits;
    // Errors reach the callers of `messages` and `write`.
    socket.on('error', () => {});
  }

  #dropAfterStall(): (() => void) | undefined {
    const { stallMs } = this.#limits;
    return stallMs
      ? deadline(stallMs, () => this.#socket.destroy(new ProtocolError('the peer has stalled')))
      : undefined;
  }

  /** Reads no further than the caller has got, so a peer that sends too fast fills only the kernel's buffer. */
  async *messages(): AsyncGenerator<Message> {
    const framer = new Framer(this.#limits.maxBytes, this.#limits.maxDepth);
    let endStall: (() => void) | undefined;
    try {
      for await (const chunk of this.#socket) {
        for (const object of framer.push(chunk)) {
          endStall?.();
          endStall = undefined;
          yield classify(object);
        }
        // From a message's first byte, so that dripping it does not help.
        if (framer.isMidMessage) endStall ??= this.#dropAfterStall();
      }
    } finally {
      endStall?.();
    }
  }

  /** Resolves once the kernel has taken all of it. Await one write before the next. */
  async #write(text: string): Promise<void> {
    const bytes = Buffer.from(text);
    for (let at = 0; at < bytes.length; at += PIECE_BYTES) {
      const endStall = this.#dropAfterStall();
      await new Promise<void>((resolve, reject) => {
        this.#socket.write(bytes.subarray(at, at + PIECE_BYTES), (error) => (error ? reject(error) : resolve()));
      }).finally(() => endStall?.());
    }
  }

  /** Returns the request's id. */
  async request(method: string, params: unknown[]): Promise<number> {
    const id = this.#nextId++;
    await this.#write(JSON.stringify({ method, params, id }));
    return id;
  }

  /** The result is JSON text. A null would read as no result at all, so an empty string stands for it. */
  reply(id: unknown, json: string): Promise<void> {
    return this.#write(`{"result":${json === 'null' ? '""' : escapeJson(json, 1)}${endOfReply(id)}`);
  }

  /** The result is one string, which comes in pieces of whole lines. */
  replyWithLines(id: unknown, pieces: AsyncIterable<string>): Promise<void> {
    return this.#replyInPieces(id, '""', pieces, (piece) => JSON.stringify(escapeText(piece)).slice(1, -1));
  }

  /** The result is an array, whose JSON text comes in pieces of whole elements, with their commas. */
  replyWithElements(id: unknown, pieces: AsyncIterable<string>): Promise<void> {
    return this.#replyInPieces(id, '[]', pieces, (piece) => escapeJson(piece, 2));
  }

  async #replyInPieces(
    id: unknown,
    [open, close]: string,
    pieces: AsyncIterable<string>,
    escaper: (piece: string) => string,
  ): Promise<void> {
    let pending = `{"result":${open}`;
    for await (const piece of pieces) {
      pending += escaper(piece);
      if (pending.length < PIECE_BYTES) continue;
      await this.#write(pending);
      pending = '';
    }
    await this.#write(pending + close + endOfReply(id));
  }

  replyWithError(id: unknown, error: unknown): Promise<void> {
    return this.#write(`{"result":null,"error":${escapeJson(JSON.stringify(error), 1)},"id":${escapeId(id)}}`);
  }
}
