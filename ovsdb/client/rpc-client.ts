// The client's side of a JSON-RPC connection to an OVSDB server. It matches replies to requests, answers the server's
// probes, and passes notifications on.

import type { Socket } from 'node:net';
import type { Message } from '../../bindings/jsonrpc/message.js';
import { Connection, type ConnectionHandler, formatId } from '../transport/connection.js';
import { MAX_REPLY_BYTES } from '../transport/limits.js';
import { OvsdbError, quote } from '../values/error.js';
import { formatJson, isObject, type Json } from '../values/json.js';

export interface ReplyHandler {
  /** Called before any later message is handled. If it throws, the connection ends. */
  onResult(result: Json): void;
  /** Called instead if the server answers with an error. If this is absent or throws, the connection ends. */
  onError?(error: OvsdbError): void;
  /** Called instead if the connection closes first. */
  onLost?(): void;
}

/** Converts an error that a server has sent, which is either a name or an object with a name and details. */
export function errorFrom(json: Json): OvsdbError {
  const { error, details } = isObject(json) ? json : { error: json, details: undefined };
  const name = typeof error === 'string' ? error : quote(json);
  return new OvsdbError(name, typeof details === 'string' ? details : name);
}

export class RpcClient implements ConnectionHandler {
  readonly connection: Connection;
  /** Resolves when the connection has closed, with the error that ended it, if any. */
  readonly closed: Promise<Error | undefined>;
  readonly isBusy = false;
  readonly isAlwaysReading = true;
  /**
   * The function for each method of notification. It returns false to put the notification off, with all that follows
   * it, until `connection.resume` is called. If it throws, the connection ends.
   */
  readonly listeners = new Map<string, (params: Json[]) => boolean>();
  isClosed = false;
  readonly #unanswered = new Map<number, ReplyHandler>();
  #lastId = 0;
  #resolveClosed!: (fault: Error | undefined) => void;

  constructor(socket: Socket) {
    this.connection = new Connection(socket, this, MAX_REPLY_BYTES);
    this.closed = new Promise((resolve) => {
      this.#resolveClosed = resolve;
    });
  }

  /** Sends a request, and returns its id. `params` is an array, or the JSON text of one. */
  request(method: string, params: Json[] | string, handler: ReplyHandler): number {
    const id = ++this.#lastId;
    const text = typeof params === 'string' ? params : formatJson(params);
    this.#unanswered.set(id, handler);
    if (this.isClosed) queueMicrotask(() => this.#loseAll());
    else this.connection.outbox.send(`{"id":${id},"method":"${method}","params":${text}}`);
    return id;
  }

  /** Resolves with the result. Rejects with the server's error, or if the connection closes first. */
  call(method: string, params: Json[]): Promise<Json> {
    return new Promise((onResult, onError) => {
      this.request(method, params, { onResult, onError, onLost: () => onError(new Error('End of file')) });
    });
  }

  /**
   * Asks the server to cancel a transaction. Open vSwitch's server then sends no reply to it. So if a later request is
   * answered first, `onSilence` is called in place of the transaction's handler.
   */
  cancel(id: number, onSilence: () => void): void {
    this.connection.notify('cancel', String(id));
    this.request('list_dbs', [], { onResult: () => this.#unanswered.delete(id) && onSilence() });
  }

  receive(message: Message): boolean {
    if (message.type === 'notification') return this.listeners.get(message.method)?.(message.params as Json[]) ?? true;
    if (message.type === 'request') {
      if (message.method === 'echo') this.connection.reply(formatId(message.id), formatId(message.params));
      else this.connection.replyWithError(formatId(message.id), 'unknown method');
      return true;
    }
    const handler = this.#unanswered.get(message.id as number);
    if (message.error === null) handler?.onResult(message.result as Json);
    else if (handler?.onError) handler.onError(errorFrom(message.error as Json));
    else throw new Error(`the server has answered ${quote(message.error as Json)}`);
    // A handler that has thrown stays, and so hears that the connection is lost.
    this.#unanswered.delete(message.id as number);
    return true;
  }

  onRoom(): void {}

  #loseAll(): void {
    const handlers = [...this.#unanswered.values()];
    this.#unanswered.clear();
    for (const handler of handlers) handler.onLost?.();
  }

  onClose(fault: Error | undefined): void {
    this.isClosed = true;
    this.#loseAll();
    this.#resolveClosed(fault);
  }
}
