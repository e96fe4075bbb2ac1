// A JSON-RPC connection on one socket. It parses messages with exact 64-bit integers, applies flow control in both
// directions, and sends inactivity probes to a silent peer.

import type { Socket } from 'node:net';
import { escapeIdJson } from '../../../bindings/jsonrpc/escaping.js';
import { Framer } from '../../../bindings/jsonrpc/framing.js';
import { classify, type Message } from '../../../bindings/jsonrpc/message.js';
import { formatJson, MAX_DEPTH, parseJson } from '../../values/json.js';
import { MAX_MESSAGE_BYTES } from '../limits.js';
import { Outbox } from './outbox.js';

/** After a chunk of input this large, the connection waits a turn of the event loop, so that others are served too. */
const YIELD_BYTES = 32_768;
/**
 * How long the peer of a connection that is ending has to read the last messages. It is well under the five seconds
 * after which Open vSwitch's scripts kill a server that they have told to stop.
 */
const LINGER_MS = 2000;
/** The longest delay that `setTimeout` accepts. It would treat a longer one as 1 ms. */
const MAX_TIMER_MS = 2 ** 31 - 1;
/** The inactivity probe. The reply is recognised by its id, and is not passed to the handler. */
const PROBE = '{"method":"echo","params":[],"id":"echo"}';

/** Formats as JSON a value that is sent back to the peer as it came, such as a request's id or `echo`'s parameters. */
export const formatId = (id: unknown): string => (Number.isSafeInteger(id) ? String(id) : escapeIdJson(formatJson(id)));

/** The text of a successful reply up to its result. `id` is JSON, from `formatId`. */
export const replyOpening = (id: string): string => `{"id":${id},"error":null,"result":`;

/** Receives a connection's messages and events. */
export interface ConnectionHandler {
  /**
   * Handles a message that was `bytes` long. Returns false to put it off: the connection then reads no further, and
   * offers the same message again on `Connection.resume`. An exception ends the connection.
   */
  receive(message: Message, bytes: number): boolean;
  /**
   * True while the handler owes replies that the connection should wait for before it closes. The handler must call
   * `Connection.resume` when this becomes false.
   */
  readonly isBusy: boolean;
  /** Called when the outbox is no longer backlogged. */
  onRoom(): void;
  /** Called once, when the socket has closed. `fault` is `undefined` if either side ended the connection normally. */
  onClose(fault: Error | undefined): void;
}

/**
 * A connection is in one of these states:
 *
 * - Reading: each message goes to the handler as it arrives.
 * - Paused (`#nextMessage` is set): the handler has put a message off, or the outbox is backlogged, so the socket is
 *   not read. `resume` returns to reading once the outbox has room and the handler accepts the message.
 * - Half-closed (`#hasPeerEnded`): the peer has ended its side. The messages that it sent are still handled, with
 *   pauses as above. Once they are answered and the outbox is empty, the connection is ending.
 * - Ending (`#isEnding`): also entered by `end`, and when parsing or the handler throws. Input is discarded. The socket
 *   closes once the handler is idle and all output is written, or after `LINGER_MS` at the latest.
 * - Closed: the socket is destroyed, and the handler gets `onClose`. `drop`, a socket error, a failed long message and
 *   an unanswered inactivity probe lead here at once from any state.
 */
export class Connection {
  readonly outbox: Outbox;
  readonly #socket: Socket;
  readonly #handler: ConnectionHandler;
  readonly #framer: Framer;
  /** Input that has not been given to the framer yet. */
  readonly #chunks: Buffer[] = [];
  /** The remaining JSON objects of the chunk that the framer is parsing. */
  #objects: Iterator<Record<string, unknown>> | undefined;
  /** The next message for the handler, parsed but not yet accepted. */
  #nextMessage: Message | undefined;
  /** True while `resume` runs, so that a call of `resume` from inside the handler does nothing. */
  #isDispatching = false;
  /** The peer has ended its side, so no more input will arrive. */
  #hasPeerEnded = false;
  /** True in the ending and closed states. */
  #isEnding = false;
  /** The first error, which is reported to `onClose`. */
  #fault: Error | undefined;
  #probeMs = 0;
  /** The inactivity timer, or once the connection is ending, the `LINGER_MS` deadline. */
  #timer: NodeJS.Timeout | undefined;
  /** How often the inactivity timer has fired since the peer's last activity. */
  #silentIntervals = 0;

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
      if (chunk.length < YIELD_BYTES) return this.resume();
      socket.pause();
      setImmediate(() => this.resume());
    });
    socket.on('end', () => {
      this.#hasPeerEnded = true;
      this.resume();
    });
    socket.on('error', (error) => this.drop(error));
    socket.on('close', () => {
      clearTimeout(this.#timer);
      this.#isEnding = true;
      handler.onClose(this.#fault);
    });
  }

  /**
   * Sets the inactivity probe's interval. A peer that is silent for one interval is sent an `echo`, and is dropped if
   * it stays silent for another. 0 turns probes off.
   */
  set probeMs(milliseconds: number) {
    if (milliseconds === this.#probeMs || this.#isEnding) return;
    this.#probeMs = milliseconds;
    clearTimeout(this.#timer);
    this.#timer = milliseconds > 0 ? setTimeout(this.#onSilence, Math.min(milliseconds, MAX_TIMER_MS)) : undefined;
  }

  /** Restarts the inactivity timer, because the peer has sent something or has read part of a long message. */
  #onActivity(): void {
    this.#silentIntervals = 0;
    if (!this.#isEnding) this.#timer?.refresh();
  }

  /**
   * Runs when the inactivity timer fires. After a long task on this thread, timers run before sockets are read, so the
   * peer's input may be waiting unread. The decision is therefore put off until the sockets have been polled.
   */
  readonly #onSilence = (): void => {
    const silentIntervals = ++this.#silentIntervals;
    setImmediate(() => {
      if (this.#silentIntervals !== silentIntervals || this.#isEnding) return;
      // The socket is paused while the handler works, so the silence is not the peer's fault.
      if (this.#nextMessage && this.#handler.isBusy) return this.#onActivity();
      if (silentIntervals > 1)
        return this.drop(new Error(`no response to an inactivity probe after ${this.#probeMs / 1000} s`));
      this.outbox.send(PROBE);
      this.#timer?.refresh();
    });
  };

  /** Parses the next message, or returns `undefined` if no whole one has arrived. Throws on invalid input. */
  #parseNext(): Message | undefined {
    for (;;) {
      const step = this.#objects?.next();
      if (step && !step.done) return classify(step.value);
      const chunk = this.#chunks.shift();
      this.#objects = chunk && this.#framer.push(chunk);
      if (!chunk) return undefined;
    }
  }

  /**
   * Passes messages to the handler until the input runs out, the handler puts one off, or the outbox is backlogged. It
   * also closes a half-closed or ending connection that has nothing left to send. It may be called at any time.
   */
  resume(): void {
    if (this.#isDispatching || this.#socket.destroyed) return;
    this.#isDispatching = true;
    try {
      while (!this.#isEnding) {
        this.#nextMessage ??= this.#parseNext();
        if (!this.#nextMessage) break;
        if (this.outbox.isBacklogged || !this.#dispatch(this.#nextMessage)) return void this.#socket.pause();
        this.#nextMessage = undefined;
      }
      this.#socket.resume();
      if (this.#hasPeerEnded || this.#isEnding) this.#closeIfDone();
    } catch (error) {
      this.#fault ??= error as Error;
      this.#isDispatching = false;
      this.end();
    } finally {
      this.#isDispatching = false;
    }
  }

  #dispatch(message: Message): boolean {
    if (message.type === 'reply' && message.id === 'echo') return true;
    return this.#handler.receive(message, this.#framer.lastBytes);
  }

  /** Closes the socket, unless replies are still to be made or written. In that case a later `resume` tries again. */
  #closeIfDone(): void {
    if (this.#handler.isBusy || this.#socket.writableEnded) return;
    this.outbox.flush();
    if (!this.outbox.isEmpty || this.outbox.isBacklogged) return;
    this.#startEnding();
    this.#socket.end(() => this.#socket.destroy());
  }

  /** Enters the ending state: discards the unhandled input, and starts the `LINGER_MS` deadline. */
  #startEnding(): void {
    if (this.#isEnding) return;
    this.#isEnding = true;
    this.#nextMessage = this.#objects = undefined;
    this.#chunks.length = 0;
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#socket.destroy(), LINGER_MS);
  }

  /** Ends the connection gracefully: handles no more input, and closes once the replies that are due have been sent. */
  end(): void {
    if (this.#socket.destroyed) return;
    this.#startEnding();
    queueMicrotask(() => this.resume());
  }

  /** Closes the connection at once, and discards any unsent output. */
  drop(fault?: Error): void {
    this.#fault ??= fault;
    this.#socket.destroy();
  }

  /** Sends a successful reply. `id` and `result` are JSON. */
  reply(id: string, result: string): void {
    this.outbox.send(`${replyOpening(id)}${result}}`);
  }

  /** Sends an error reply. `id` is JSON already, and `error` is converted to JSON here. */
  replyWithError(id: string, error: unknown): void {
    this.outbox.send(`{"id":${id},"error":${JSON.stringify(error)},"result":null}`);
  }

  /** Sends a notification. `params` is the JSON of the parameters, without the brackets around them. */
  notify(method: string, params: string): void {
    this.outbox.send(`{"id":null,"method":"${method}","params":[${params}]}`);
  }
}
