// One client's connection to the control socket. It speaks Open vSwitch's unixctl protocol, on a JSON-RPC stream.

import type { Socket } from 'node:net';
import { setImmediate } from 'node:timers/promises';
import { types } from 'node:util';
import { type Commands, type Format, Rows } from '../diagnostics/registry.js';
import { show } from '../errors/arguments.js';
import { deadline } from '../jsonrpc/deadline.js';
import { JsonRpcStream } from '../jsonrpc/stream.js';

const MAX_REQUEST_BYTES = 2 ** 20;
const MAX_DEPTH = 32;

/** Ends the text with a newline, because Open vSwitch's older clients print a reply without adding one. */
function forTerminal(text: string): string {
  return text === '' || text.endsWith('\n') ? text : `${text}\n`;
}

function messageOf(error: unknown): string {
  try {
    return String(types.isNativeError(error) || error instanceof Error ? error.message : error) || 'the command failed';
  } catch {
    // A handler may throw anything, even a value that throws when it is made a string. The client still gets a reply.
    return 'the command failed';
  }
}

const enum State {
  Idle,
  Busy,
  Ending,
  Closed,
}

/**
 * The states of a session:
 *
 *   Idle    It waits for a request. The first must come within `stallMs`; later ones may take any time to begin.
 *           -> Busy when a request arrives.
 *           -> Closed by `end`, when the client leaves or stalls, or at a message that is not a valid request.
 *   Busy    It runs a command and writes the reply. Further requests wait, unread.
 *           -> Idle when the reply has been written.
 *           -> Ending by `end`.
 *           -> Closed if the reply cannot be written.
 *   Ending  As Busy, but the server is closing.
 *           -> Closed when the reply has been written. After `stallMs` the socket is destroyed.
 *   Closed  The socket is destroyed. `run` resolves, once any handler that is running has returned.
 *
 * A timeout, or the server when it needs room for a new client, may destroy the socket in any state. The session
 * becomes Closed when it next reads or writes.
 */
export class Session {
  readonly socket: Socket;
  /** When the session last became busy or idle, by `performance.now()`. */
  since = performance.now();
  readonly #commands: Commands;
  readonly #stream: JsonRpcStream;
  readonly #stallMs: number;
  #format: Format = 'text';
  #state = State.Idle;

  constructor(socket: Socket, commands: Commands, stallMs: number) {
    this.socket = socket;
    this.#commands = commands;
    this.#stallMs = stallMs;
    this.#stream = new JsonRpcStream(socket, { maxBytes: MAX_REQUEST_BYTES, maxDepth: MAX_DEPTH, stallMs });
  }

  /** Whether a command is running, or its reply is being written. */
  get isBusy(): boolean {
    return this.#state === State.Busy || this.#state === State.Ending;
  }

  /** Answers requests in order until the connection ends. It never rejects: any failure only closes the connection. */
  async run(): Promise<void> {
    const cancelFirstRequestTimeout = deadline(this.#stallMs, () => this.socket.destroy());
    try {
      for await (const message of this.#stream.messages()) {
        cancelFirstRequestTimeout();
        if (message.type !== 'request' || this.#state === State.Closed) return;
        this.#enter(State.Busy);
        await this.#answer(message.method, message.params, message.id);
        if (this.#state === State.Ending) return;
        this.#enter(State.Idle);
        // Yield after each request, so that a flood of them cannot starve the application.
        await setImmediate();
      }
    } catch {
      // Every error only ends this connection, since no client may crash the process or fill its log. The causes are a
      // malformed message, a client that has gone or stalled, and a long reply that has failed after it began, as when
      // its map is destroyed. A handler's own error does not come here: `#answer` sends it to the client.
    } finally {
      cancelFirstRequestTimeout();
      this.#close();
    }
  }

  #enter(state: State.Idle | State.Busy): void {
    this.#state = state;
    this.since = performance.now();
  }

  #close(): void {
    this.#state = State.Closed;
    this.socket.destroy();
  }

  /**
   * Closes the connection: now if it is idle, and otherwise after the reply under way. It does not wait for that reply,
   * because the caller may be the command's own handler, as with an `exit` command.
   */
  end(): void {
    if (!this.isBusy) return void this.#close();
    this.#state = State.Ending;
    setTimeout(() => this.socket.destroy(), this.#stallMs).unref();
  }

  async #answer(method: string, params: unknown[], id: unknown): Promise<void> {
    const format = this.#format;
    let result: Rows | string;
    try {
      const reply =
        method === 'set-options' ? this.#setOptions(params) : await this.#commands.start(method, params, format);
      if (reply instanceof Rows) result = reply;
      else result = JSON.stringify(format === 'text' ? forTerminal(reply as string) : reply) ?? 'null';
    } catch (error) {
      return this.#stream.replyWithError(id, forTerminal(messageOf(error)));
    }
    if (typeof result === 'string') return this.#stream.reply(id, result);
    if (format === 'text') return this.#stream.replyWithLines(id, result.pieces(format));
    return this.#stream.replyWithElements(id, result.pieces(format));
  }

  /** Handles `set-options`, which chooses the format of this connection's later replies. */
  #setOptions(params: unknown[]): string {
    const words = params.flatMap((param) =>
      typeof param === 'string' && param.startsWith('--format=') ? param.split('=') : [param],
    );
    const [option, word] = words;
    if (words.length !== 2 || (option !== '--format' && option !== '-f'))
      throw new Error('usage: set-options --format text|json');
    const format = typeof word === 'string' ? word.toLowerCase() : word;
    if (format !== 'text' && format !== 'json') throw new Error(`the format must be text or json, not ${show(word)}`);
    this.#format = format;
    return '';
  }
}
