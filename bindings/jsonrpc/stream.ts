// JSON-RPC 1.0 on a stream socket, in Open vSwitch's dialect. It knows nothing of commands.
// Every reply goes out in an escaped form that Open vSwitch's parser accepts.

import type { Socket } from 'node:net';
import { deadline } from './deadline.js';
import { escapeId, escapeJson, escapeText } from './escaping.js';
import { Framer, ProtocolError } from './framing.js';
import { classify, type Message } from './message.js';

export interface Limits {
  /** The greatest size of an incoming message. */
  maxBytes: number;
  /** The deepest nesting of an incoming message. */
  maxDepth: number;
  /**
   * Milliseconds that the peer may take to finish a message that it has begun, or to read the next piece of what is
   * written to it. After that the socket is destroyed. 0 means no limit.
   */
  stallMs: number;
}

/** Long messages are written in pieces, each with its own timeout, so that a slow reader is not taken for stalled. */
const PIECE_BYTES = 65_536;

const endOfReply = (id: unknown): string => `,"error":null,"id":${escapeId(id)}}`;

export class JsonRpcStream {
  readonly #socket: Socket;
  readonly #limits: Limits;
  #nextId = 0;

  constructor(socket: Socket, limits: Limits) {
    this.#socket = socket;
    this.#limits = limits;
    // Without a listener, a socket's error would end the process. Nothing is lost by ignoring it here, since the same
    // error rejects `messages` or the write under way.
    socket.on('error', () => {});
  }

  #dropAfterStall(): (() => void) | undefined {
    const { stallMs } = this.#limits;
    return stallMs
      ? deadline(stallMs, () => this.#socket.destroy(new ProtocolError('the peer has stalled')))
      : undefined;
  }

  /**
   * Yields the peer's messages. It reads only as fast as the caller takes them, so a peer that sends too fast fills
   * only the socket's buffers. Throws a `ProtocolError` for a malformed message or a stalled peer.
   */
  async *messages(): AsyncGenerator<Message> {
    const framer = new Framer(this.#limits.maxBytes, this.#limits.maxDepth);
    let cancelTimeout: (() => void) | undefined;
    try {
      for await (const chunk of this.#socket) {
        for (const object of framer.push(chunk)) {
          cancelTimeout?.();
          cancelTimeout = undefined;
          yield classify(object);
        }
        // The timeout runs from a message's first byte, so that a peer cannot extend it by sending a byte at a time.
        if (framer.isMidMessage) cancelTimeout ??= this.#dropAfterStall();
      }
    } finally {
      cancelTimeout?.();
    }
  }

  /**
   * Resolves once the kernel has taken all of the text. Await each write before the next, or their pieces would mix.
   */
  async #write(text: string): Promise<void> {
    const bytes = Buffer.from(text);
    for (let at = 0; at < bytes.length; at += PIECE_BYTES) {
      const cancelTimeout = this.#dropAfterStall();
      await new Promise<void>((resolve, reject) => {
        this.#socket.write(bytes.subarray(at, at + PIECE_BYTES), (error) => (error ? reject(error) : resolve()));
      }).finally(() => cancelTimeout?.());
    }
  }

  /** Sends a request, and resolves to its id. The reply arrives through `messages`. */
  async request(method: string, params: unknown[]): Promise<number> {
    const id = this.#nextId++;
    await this.#write(JSON.stringify({ method, params, id }));
    return id;
  }

  /** Sends a result that is already JSON text. A null would read as no result at all, so it is sent as "". */
  reply(id: unknown, json: string): Promise<void> {
    return this.#write(`{"result":${json === 'null' ? '""' : escapeJson(json, 1)}${endOfReply(id)}`);
  }

  /** Sends a result that is one string, given in pieces of whole lines. */
  replyWithLines(id: unknown, pieces: AsyncIterable<string>): Promise<void> {
    return this.#replyInPieces(id, '""', pieces, (piece) => JSON.stringify(escapeText(piece)).slice(1, -1));
  }

  /** Sends a result that is an array, given as pieces of JSON text that hold whole elements and their commas. */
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
