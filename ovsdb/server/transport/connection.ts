// JSON-RPC on one socket, with exact integers, flow control both ways, and probes of a silent peer.

import type { Socket } from 'node:net';
import { escapeIdJson } from '../../../bindings/jsonrpc/escaping.js';
import { Framer } from '../../../bindings/jsonrpc/framing.js';
import { classify, type Message } from '../../../bindings/jsonrpc/message.js';
import { formatJson, MAX_DEPTH, parseJson } from '../../values/json.js';
import { MAX_MESSAGE_BYTES } from '../limits.js';
import { Outbox } from './outbox.js';

/** After a read this large, other connections get a turn of the event loop. */
const FAIR_BYTES = 32_768;
/**
 * How long a connection that is ending has to take its last messages. Open vSwitch's scripts kill after five seconds.
 */
const LINGER_MS = 2000;
const PROBE = '{"method":"echo","params":[],"id":"echo"}';

/** The JSON of something that goes back as it came. */
export const formatId = (id: unknown): string => (Number.isSafeInteger(id) ? String(id) : escapeIdJson(formatJson(id)));

export const replyOpening = (id: string): string => `{"id":${id},"error":null,"result":`;

export interface ConnectionHandler {
  /** False to leave the message, and all after it, until `resume`. */
  receive(message: Message, bytes: number): boolean;
  /** Whether replies are still to come, which are worth waiting for before the end. */
  readonly isBusy: boolean;
  onRoom(): void;
  /** `fault` is missing if either side has simply ended it. */
  onClose(fault: Error | undefined): void;
}

export class Connection {
  readonly outbox: Outbox;
  readonly #socket: Socket;
  readonly #handler: ConnectionHandler;
  readonly #framer: Framer;
  readonly #chunks: Buffer[] = [];
  #objects: Iterator<Record<string, unknown>> | undefined;
  #held: Message | undefined;
  #isPumping = false;
  /** No more will come, or no more is wanted. */
  #isAtEnd = false;
  #isEnding = false;
  #fault: Error | undefined;
  #probeMs = 0;
  #timer: NodeJS.Timeout | undefined;
  #silences = 0;

  constructor(socket: Socket, handler: ConnectionHandler, maxBytes = MAX_MESSAGE_BYTES) {
    this.#framer = new Framer(maxBytes, MAX_DEPTH, parseJson);
    this.#socket = socket;
    this.#handler = handler;
    this.outbox = new Outbox(socket, {
      onProgress: () => this.#onActivity(),
      onRoom: () => {
        handler.onRoom();
        this.resume();
      },
      onFailure: (error) => this.drop(error as Error),
    });
    socket.on('data', (chunk: Buffer) => {
      this.#onActivity();
      if (this.#isEnding) return;
      this.#chunks.push(chunk);
      if (chunk.length < FAIR_BYTES) return this.resume();
      socket.pause();
      setImmediate(() => this.resume());
    });
    socket.on('end', () => {
      this.#isAtEnd = true;
      this.resume();
    });
    socket.on('error', (error) => this.drop(error));
    socket.on('close', () => {
      clearTimeout(this.#timer);
      this.#isEnding = true;
      handler.onClose(this.#fault);
    });
  }

  /** After this much silence the peer is sent an `echo`, and after as much again it is dropped. 0 for never. */
  set probeMs(milliseconds: number) {
    if (milliseconds === this.#probeMs || this.#isEnding) return;
    this.#probeMs = milliseconds;
    clearTimeout(this.#timer);
    this.#timer = milliseconds > 0 ? setTimeout(this.#onSilence, Math.min(milliseconds, 2 ** 31 - 1)) : undefined;
  }

  #onActivity(): void {
    this.#silences = 0;
    if (!this.#isEnding) this.#timer?.refresh();
  }

  /** After a long task, timers run before sockets are read, so the peer gets one turn to be heard. */
  readonly #onSilence = (): void => {
    const silences = ++this.#silences;
    setImmediate(() => {
      if (this.#silences !== silences || this.#isEnding) return;
      // It is this side that is not listening.
      if (this.#held && this.#handler.isBusy) return this.#onActivity();
      if (silences > 1)
        return this.drop(new Error(`no response to an inactivity probe after ${this.#probeMs / 1000} s`));
      this.outbox.send(PROBE);
      this.#timer?.refresh();
    });
  };

  #next(): Message | undefined {
    for (;;) {
      const step = this.#objects?.next();
      if (step && !step.done) return classify(step.value);
      const chunk = this.#chunks.shift();
      this.#objects = chunk && this.#framer.push(chunk);
      if (!chunk) return undefined;
    }
  }

  /** Hands over messages for as long as the handler takes them and the peer reads what it is sent. */
  resume(): void {
    if (this.#isPumping || this.#socket.destroyed) return;
    this.#isPumping = true;
    try {
      while (!this.#isEnding) {
        this.#held ??= this.#next();
        if (!this.#held) break;
        if (this.outbox.isBacklogged || !this.#handOver(this.#held)) return void this.#socket.pause();
        this.#held = undefined;
      }
      this.#socket.resume();
      if (this.#isAtEnd || this.#isEnding) this.#finish();
    } catch (error) {
      this.#fault ??= error as Error;
      this.#isPumping = false;
      this.end();
    } finally {
      this.#isPumping = false;
    }
  }

  #handOver(message: Message): boolean {
    if (message.type === 'reply' && message.id === 'echo') return true;
    return this.#handler.receive(message, this.#framer.lastBytes);
  }

  #finish(): void {
    if (this.#handler.isBusy || this.#socket.writableEnded) return;
    this.outbox.flush();
    if (!this.outbox.isEmpty || this.outbox.isBacklogged) return;
    this.#linger();
    this.#socket.end(() => this.#socket.destroy());
  }

  #linger(): void {
    if (this.#isEnding) return;
    this.#isEnding = true;
    this.#held = this.#objects = undefined;
    this.#chunks.length = 0;
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#socket.destroy(), LINGER_MS);
  }

  /** Reads no more, and closes once the replies that are due have gone. */
  end(): void {
    if (this.#socket.destroyed) return;
    this.#linger();
    queueMicrotask(() => this.resume());
  }

  drop(fault?: Error): void {
    this.#fault ??= fault;
    this.#socket.destroy();
  }

  reply(id: string, result: string): void {
    this.outbox.send(`${replyOpening(id)}${result}}`);
  }

  replyWithError(id: string, error: unknown): void {
    this.outbox.send(`{"id":${id},"error":${JSON.stringify(error)},"result":null}`);
  }

  /** `params` is the JSON of the parameters, without their brackets. */
  notify(method: string, params: string): void {
    this.outbox.send(`{"id":null,"method":"${method}","params":[${params}]}`);
  }
}
