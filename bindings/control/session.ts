// One client's connection: Open vSwitch's unixctl, on top of the JSON-RPC stream.

import type { Socket } from 'node:net';
import { setImmediate } from 'node:timers/promises';
import { types } from 'node:util';
import { type Commands, type Format, Rows } from '../diagnostics/registry.js';
import { show } from '../errors/arguments.js';
import { deadline } from '../jsonrpc/deadline.js';
import { JsonRpcStream } from '../jsonrpc/stream.js';

const MAX_REQUEST_BYTES = 2 ** 20;
const MAX_DEPTH = 32;

/** Open vSwitch's older clients do not end the line. */
function forTerminal(text: string): string {
  return text === '' || text.endsWith('\n') ? text : `${text}\n`;
}

function messageOf(error: unknown): string {
  try {
    return String(types.isNativeError(error) || error instanceof Error ? error.message : error) || 'the command failed';
  } catch {
    return 'the command failed';
  }
}

export class Session {
  readonly socket: Socket;
  isBusy = false;
  /** When it last became busy or idle. */
  since = performance.now();
  readonly #commands: Commands;
  readonly #stream: JsonRpcStream;
  readonly #stallMs: number;
  #format: Format = 'text';
  #isEnding = false;

  constructor(socket: Socket, commands: Commands, stallMs: number) {
    this.socket = socket;
    this.#commands = commands;
    this.#stallMs = stallMs;
    this.#stream = new JsonRpcStream(socket, { maxBytes: MAX_REQUEST_BYTES, maxDepth: MAX_DEPTH, stallMs });
  }

  /** Answers requests in order until the connection ends. Whatever goes wrong only ends it. */
  async run(): Promise<void> {
    const endSilence = deadline(this.#stallMs, () => this.socket.destroy());
    try {
      for await (const message of this.#stream.messages()) {
        endSilence();
        if (message.type !== 'request' || this.#isEnding) return;
        this.#setBusy(true);
        await this.#answer(message.method, message.params, message.id);
        if (this.#isEnding) return;
        this.#setBusy(false);
        // A flood of requests must leave room for the application.
        await setImmediate();
      }
    } catch {
      // A malformed message, or a client that has gone or stalled.
    } finally {
      endSilence();
      this.socket.destroy();
    }
  }

  #setBusy(isBusy: boolean): void {
    this.isBusy = isBusy;
    this.since = performance.now();
  }

  /** Does not wait for the reply under way, whose handler may be the caller, as an `exit` command's is. */
  end(): void {
    this.#isEnding = true;
    if (!this.isBusy) this.socket.destroy();
    else setTimeout(() => this.socket.destroy(), this.#stallMs).unref();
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
