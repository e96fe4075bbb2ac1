// A JSON-RPC connection on one socket. It parses messages with exact 64-bit integers, applies flow control in both
// directions, shares the thread with other connections, and sends inactivity probes to a silent peer.

import type { Socket } from 'node:net';
import { escapeIdJson } from '../../bindings/jsonrpc/escaping.js';
import { Framer } from '../../bindings/jsonrpc/framing.js';
import { classify, type Message } from '../../bindings/jsonrpc/message.js';
import { STALL_MS } from '../engine/engine.js';
import { nextSlice, SLICE_MS } from '../scheduling/slices.js';
import { formatJson, MAX_DEPTH, parseJson } from '../values/json.js';
import { InactivityProbe } from './inactivity-probe.js';
import { BACKLOG_BYTES, MAX_MESSAGE_BYTES } from './limits.js';
import { Outbox } from './outbox.js';

/** After a chunk of input this large, the connection waits for its next time slice, since more is likely to follow. */
const YIELD_BYTES = 32_768;
/**
 * How long the peer of a connection that is ending has to read the last messages. It is well under the five seconds
 * after which Open vSwitch's scripts kill a server that they have told to stop.
 */
const LINGER_MS = 2000;
/** How often a peer hears from a connection that has put its message off. It is under the least interval of probes. */
const KEEP_ALIVE_MS = 900;
/** The inactivity probe. The reply is recognised by its id, and is not passed to the handler. */
const PROBE = '{"method":"echo","params":[],"id":"echo"}';

/** Formats as JSON a value that is sent back to the peer as it came, such as a request's id or `echo`'s parameters. */
export const formatId = (id: unknown): string => (Number.isSafeInteger(id) ? String(id) : escapeIdJson(formatJson(id)));

/** The text of a successful reply up to its result. `id` is JSON, from `formatId`. */
export const replyOpening = (id: string): string => `{"id":${id},"error":null,"result":`;

/** The size of a message's text, and an estimate of the memory that it takes parsed. */
export interface MessageSize {
  readonly bytes: number;
  readonly cost: number;
}

/** Receives a connection's messages and events. */
export interface ConnectionHandler {
  /**
   * Handles a message. Returns false to put it off: the connection then reads no further, and
   * offers the same message again on `Connection.resume`. An exception ends the connection.
   */
  receive(message: Message, size: MessageSize): boolean;
  /**
   * True while the handler owes replies that the connection should wait for before it closes. The handler must call
   * `Connection.resume` when this becomes false.
   */
  readonly isBusy: boolean;
  /**
   * True if input is handled even while the outbox is backlogged. A client needs that: its server may have stopped
   * reading until the client reads.
   */
  readonly isAlwaysReading?: boolean;
  /** Called when the outbox is no longer backlogged, after waiting messages have been offered to `receive`. */
  onRoom(): void;
  /** Called when the connection's `heldBytes` may have grown. */
  onGrowth?(): void;
  /** Called when parsing and handling one message, or one piece of a message, has taken over `STALL_MS`. */
  onStall?(message: Message | undefined, milliseconds: number): void;
  /** Called once, when the socket has closed. `fault` is `undefined` if either side ended the connection normally. */
  onClose(fault: Error | undefined): void;
}

/**
 * A connection is in one of these states:
 *
 * - Reading: each message goes to the handler as it arrives.
 * - Waiting (`#isWaitingForSlice`): the connection has used up its time slice, so the socket is not read until other
 *   work has had its turn.
 * - Paused (`#nextMessage` is set): the handler has put a message off, or the outbox is backlogged, so the socket is
 *   not read. `resume` returns to reading once the outbox has room and the handler accepts the message.
 * - Half-closed (`#hasPeerEnded`): the peer has ended its side. The messages that it sent are still handled, with
 *   pauses as above. The socket closes once they are answered and all output is written, with no deadline.
 * - Ending (`#isEnding`): entered by `end`, and when parsing or the handler throws. Input is discarded. The socket
 *   closes once the handler is idle and all output is written, or after `LINGER_MS` at the latest.
 * - Closed: the socket is destroyed, and the handler gets `onClose`. `drop`, a socket error, a failed long message and
 *   an unanswered inactivity probe lead here at once from any state.
 */
export class Connection {
  readonly outbox: Outbox;
  /** When input last arrived, by `performance.now()`. The peer sent the message that is being handled before then. */
  inputAt = 0;
  readonly #socket: Socket;
  readonly #handler: ConnectionHandler;
  readonly #probe: InactivityProbe;
  /** It is discarded, with the message that it is parsing, once the connection is ending. */
  #framer: Framer | undefined;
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
  #isWaitingForSlice = false;
  /** The `LINGER_MS` deadline of a connection that is ending. */
  #lingerTimer: NodeJS.Timeout | undefined;
  /** Runs while the connection is paused. */
  #keepAliveTimer: NodeJS.Timeout | undefined;

  constructor(socket: Socket, handler: ConnectionHandler, maxBytes = MAX_MESSAGE_BYTES) {
    this.#framer = new Framer(maxBytes, MAX_DEPTH, parseJson);
    this.#socket = socket;
    this.#handler = handler;
    this.#probe = new InactivityProbe(socket, this);
    this.outbox = new Outbox(socket, {
      onGrowth: () => handler.onGrowth?.(),
      // Requests come first, or a peer that is always owed more output would never be heard.
      onRoom: () => {
        this.#handleInput();
        handler.onRoom();
        this.#closeIfDone();
      },
      onFailure: (error) => this.drop(error as Error),
    });
    socket.on('data', (chunk: Buffer) => {
      if (this.#isEnding) return;
      this.#probe.onInput();
      this.inputAt = performance.now();
      this.#chunks.push(chunk);
      if (chunk.length < YIELD_BYTES) this.resume();
      else this.#waitForSlice();
    });
    socket.on('end', () => {
      this.#hasPeerEnded = true;
      this.resume();
    });
    socket.on('error', (error) => this.drop(error));
    socket.on('close', () => {
      this.#discardInput();
      clearTimeout(this.#lingerTimer);
      handler.onClose(this.#fault);
    });
  }

  /** Sets the inactivity probe's interval: see inactivity-probe.ts. 0 turns probes off. */
  set probeMs(milliseconds: number) {
    if (!this.#isEnding) this.#probe.intervalMs = milliseconds;
  }

  sendProbe(): void {
    this.outbox.send(PROBE);
  }

  get isHoldingPeerUp(): boolean {
    const { readableLength, readableHighWaterMark } = this.#socket;
    return this.outbox.isProducing || this.#hasPeerEnded || readableLength >= readableHighWaterMark;
  }

  /** An estimate of the memory that unhandled input and unsent output take. */
  get heldBytes(): number {
    if (this.#socket.destroyed) return 0;
    const framer = this.#framer;
    // While the handler has a message, it counts what it keeps of that itself.
    const isPutOff = this.#nextMessage !== undefined && !this.#isDispatching;
    return this.outbox.heldBytes + (framer ? framer.cost + (isPutOff ? framer.lastCost : 0) : 0);
  }

  /**
   * Parses up to the end of the next message, and returns the message. Returns `undefined` if it has come to the end of
   * a chunk first. Throws on invalid input.
   */
  #parseNext(framer: Framer): Message | undefined {
    this.#objects ??= framer.push(this.#chunks.shift() as Buffer);
    const step = this.#objects.next();
    if (!step.done) return classify(step.value);
    this.#objects = undefined;
    return undefined;
  }

  #waitForSlice(): void {
    this.#socket.pause();
    if (this.#isWaitingForSlice) return;
    this.#isWaitingForSlice = true;
    void nextSlice().then(() => {
      this.#isWaitingForSlice = false;
      this.resume();
    });
  }

  /**
   * Passes messages to the handler until the input runs out, the handler puts one off, the outbox is backlogged or the
   * time slice is over. It also closes a half-closed or ending connection that has nothing left to send. It may be
   * called at any time.
   */
  resume(): void {
    this.#handleInput();
    this.#closeIfDone();
  }

  get #hasInput(): boolean {
    return this.#nextMessage !== undefined || this.#objects !== undefined || this.#chunks.length > 0;
  }

  #handleInput(): void {
    if (this.#isDispatching || this.#isWaitingForSlice || this.#socket.destroyed) return;
    this.#isDispatching = true;
    try {
      for (let now = performance.now(), end = now + SLICE_MS; this.#framer && this.#hasInput; ) {
        if (now > end) return void this.#waitForSlice();
        const framer = this.#framer;
        const message = this.#nextMessage ?? this.#parseNext(framer);
        this.#nextMessage = message;
        const isBacklogged = this.outbox.isBacklogged && !this.#handler.isAlwaysReading;
        if (message && (isBacklogged || !this.#dispatch(message, framer))) return void this.#pause();
        this.#nextMessage = undefined;
        const start = now;
        now = performance.now();
        if (now - start > STALL_MS) this.#handler.onStall?.(message, now - start);
      }
      this.#socket.resume();
    } catch (error) {
      this.#fault ??= error as Error;
      this.end();
    } finally {
      this.#isDispatching = false;
      this.#handler.onGrowth?.();
    }
  }

  /** The peer's probes go unread during a pause, so it is sent probes instead, which show that this side is alive. */
  #pause(): void {
    this.#socket.pause();
    const { bytesWritten } = this.#socket;
    this.#keepAliveTimer ??= setTimeout(() => {
      this.#keepAliveTimer = undefined;
      if (!this.#nextMessage) return;
      if (this.outbox.isEmpty && this.#socket.bytesWritten === bytesWritten) this.sendProbe();
      this.#pause();
    }, KEEP_ALIVE_MS).unref();
  }

  #dispatch(message: Message, { lastBytes, lastCost }: Framer): boolean {
    if (message.type === 'reply' && message.id === 'echo') return true;
    return this.#handler.receive(message, { bytes: lastBytes, cost: lastCost });
  }

  /**
   * Closes the socket if no more input will be handled, unless replies are still to be made or written. In that case a
   * later `resume` tries again.
   */
  #closeIfDone(): void {
    if (!this.#isEnding && (!this.#hasPeerEnded || this.#hasInput)) return;
    if (this.#isDispatching || this.#handler.isBusy || !this.#socket.writable) return;
    this.outbox.flush();
    if (!this.outbox.isEmpty || this.outbox.isBacklogged) return;
    this.#socket.end(() => this.#socket.destroy());
  }

  #discardInput(): void {
    this.#isEnding = true;
    this.#framer = this.#nextMessage = this.#objects = undefined;
    this.#chunks.length = 0;
    this.#probe.intervalMs = 0;
  }

  /** Ends the connection gracefully: handles no more input, and closes once the replies that are due have been sent. */
  end(): void {
    if (this.#socket.destroyed) return;
    this.#discardInput();
    this.#lingerTimer ??= setTimeout(() => this.#socket.destroy(), LINGER_MS);
    queueMicrotask(() => this.resume());
  }

  /** Closes the connection at once, and discards any unsent output. */
  drop(fault?: Error): void {
    this.#fault ??= fault;
    this.#discardInput();
    this.#socket.destroy();
  }

  /** Sends a successful reply. `id` and `result` are JSON. */
  reply(id: string, result: string): void {
    const opening = replyOpening(id);
    if (result.length < BACKLOG_BYTES) this.outbox.send(`${opening}${result}}`);
    else this.outbox.sendLong({ opening, body: [result], closing: '}', heldBytes: 2 * result.length });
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
