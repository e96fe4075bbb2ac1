// A plain OVSDB client, which shares nothing with the server but its parser of exact integers.

import { once } from 'node:events';
import { connect } from 'node:net';
import { Framer } from '../../dist/bindings/jsonrpc/framing.js';
import { formatJson, parseJson } from '../../dist/ovsdb/values/json.js';

export class Client {
  /** Notifications as `[method, ...params]`, and with `order`, replies as `['reply', id]` among them. */
  heard = [];
  order = [];
  answersProbes = true;
  #waiting = new Map();
  #onMessage = new Set();
  #nextId = 0;

  constructor(socket) {
    this.socket = socket;
    const framer = new Framer(2 ** 30, 1000, parseJson);
    socket.on('error', () => {});
    socket.on('data', (chunk) => {
      for (const message of framer.push(chunk)) this.#receive(message);
    });
    this.closed = new Promise((resolve) => socket.on('close', resolve)).then(() => {
      for (const { reject } of this.#waiting.values()) reject(new Error('the connection has closed'));
    });
  }

  /** `address` is `unix:PATH` or `tcp:HOST:PORT`. */
  static async connect(address) {
    const [, path, host, port] = /^unix:(.*)|^tcp:\[?(.*?)\]?:(\d+)$/.exec(address);
    const socket = path ? connect(path) : connect({ port: Number(port), host, noDelay: true });
    await once(socket, 'connect');
    return new Client(socket);
  }

  #receive(message) {
    const { method, params, id } = message;
    if (method === 'echo') {
      if (this.answersProbes) this.write({ id, result: params, error: null });
    } else if (method) {
      this.heard.push([method, ...params]);
    } else {
      this.#waiting.get(formatJson(id))?.resolve(message);
      this.#waiting.delete(formatJson(id));
    }
    this.order.push(method ?? 'reply');
    for (const listener of this.#onMessage) listener();
  }

  write(message) {
    this.socket.write(typeof message === 'string' ? message : formatJson(message));
  }

  /** The whole reply to a request that the caller writes itself. */
  replyTo(id) {
    return new Promise((resolve, reject) => {
      if (this.socket.destroyed) return reject(new Error('the connection has closed'));
      this.#waiting.set(formatJson(id), { resolve, reject });
    });
  }

  /** The whole reply. */
  request(method, params, id = this.#nextId++) {
    const reply = this.replyTo(id);
    if (!this.socket.destroyed) this.write({ method, params, id });
    return reply;
  }

  async call(method, ...params) {
    const { result, error } = await this.request(method, params);
    if (error !== null && error !== undefined) throw Object.assign(new Error(formatJson(error)), { reply: error });
    return result;
  }

  /** The name of the error that the request gets. */
  async refusal(method, ...params) {
    const { error } = await this.request(method, params);
    return error?.error ?? error;
  }

  /** The notifications that have been sent by now. */
  async news() {
    await this.call('echo');
    return this.heard.splice(0);
  }

  /** The next notification. */
  next() {
    return new Promise((resolve) => {
      const look = () => this.heard.length > 0 && this.#onMessage.delete(look) && resolve(this.heard.shift());
      this.#onMessage.add(look);
      look();
    });
  }

  close() {
    this.socket.destroy();
    return this.closed;
  }
}
