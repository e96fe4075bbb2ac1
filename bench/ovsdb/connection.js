// A JSON-RPC client for the benchmarks. It shares no code with the server, so tuning one does not change the other.

import { once } from 'node:events';
import { connect } from 'node:net';

const [QUOTE, BACKSLASH, OPEN, CLOSE] = Buffer.from('"\\{}');
/** All sockets read into this, without a stream. */
const READ = Buffer.alloc(2 ** 18);
/** A message that is shorter than this is always kept whole. */
export const KEPT_BYTES = 1000;

/** True for a request or a notification. Only its `params` are long, so its `method` is near one end. */
const hasMethod = (/** @type {Buffer} */ bytes) =>
  bytes.subarray(0, 64).includes('"method"') || bytes.subarray(-64).includes('"method"');

/** The result in a parsed reply. It throws the reply's error, or that of an operation in it. */
export function resultOf({ result, error }) {
  const failure = error ?? (Array.isArray(result) ? result.find((part) => part?.error) : undefined);
  if (failure) throw new Error(`A request has failed: ${JSON.stringify(failure).slice(0, 1000)}`);
  return result;
}

/** Cuts a stream into JSON objects. */
export class Splitter {
  /** While this is true, a message loses what is between its first `KEPT_BYTES` and its last chunk. */
  dropsMiddles = false;
  #pieces = [];
  #depth = 0;
  #isInString = false;
  /** 1 if the last chunk ended in a backslash, which escapes the next chunk's first byte. */
  #skip = 0;

  /** @param {(message: Buffer) => void} onMessage */
  constructor(onMessage) {
    this.onMessage = onMessage;
  }

  #keptBytes() {
    return this.#pieces.reduce((sum, piece) => sum + piece.length, 0);
  }

  /** The caller may reuse `chunk` afterwards. @param {Buffer} chunk */
  push(chunk, length = chunk.length) {
    let depth = this.#depth;
    let isInString = this.#isInString;
    let start = 0;
    let at = this.#skip;
    for (; at < length; at++) {
      const byte = chunk[at];
      if (byte === QUOTE) isInString = !isInString;
      else if (byte === BACKSLASH) at++;
      else if (byte < OPEN || isInString) continue;
      else if (byte === OPEN) depth++;
      else if (byte === CLOSE && --depth === 0) {
        this.onMessage(Buffer.concat([...this.#pieces.splice(0), chunk.subarray(start, at + 1)]));
        start = at + 1;
      }
    }
    if (start < length && !(this.dropsMiddles && this.#keptBytes() >= KEPT_BYTES))
      this.#pieces.push(Buffer.from(chunk.subarray(start, length)));
    this.#depth = depth;
    this.#isInString = isInString;
    this.#skip = at - length;
  }
}

/** @typedef {{ bytes: number, pauseMs: number }} Pace A slow reader pauses each time that it has read so much. */

export class Connection {
  /** @type {(bytes: Buffer) => void} Gets each notification, unparsed. */
  onNotification = () => {};
  /** @type {Pace | undefined} */
  pace;
  /** @type {Promise<never>} Rejects if the server ends the connection. */
  lost;
  #socket;
  #splitter = new Splitter((bytes) => this.#receive(bytes));
  #waiting = new Map();
  #lastId = 0;
  #bytesSincePause = 0;
  /** @type {((bytes: Buffer) => void) | undefined} */
  #takeUnparsed;

  /**
   * Resolves once the server has accepted the connection, since ovsdb-server's queue of new ones is short.
   * @param {string} address @param {number} readBytes The most that one read takes from the socket.
   */
  static async open(address, readBytes = READ.length) {
    const connection = new Connection(address, readBytes);
    await once(connection.#socket, 'connect');
    await connection.call('echo');
    return connection;
  }

  constructor(address, readBytes) {
    const onread = { buffer: READ.subarray(0, readBytes), callback: (length) => this.#read(length) };
    this.#socket = connect({ path: address.slice('unix:'.length), onread });
    this.lost = new Promise((_, reject) => {
      this.#socket.on('error', reject).on('end', () => reject(new Error(`${address} has ended a connection`)));
    });
    this.lost.catch((error) => {
      for (const { reject } of this.#waiting.values()) reject(error);
    });
  }

  /** Returns false to pause the socket. */
  #read(length) {
    this.#splitter.push(READ, length);
    if (!this.pace) return true;
    this.#bytesSincePause += length;
    if (this.#bytesSincePause < this.pace.bytes) return true;
    this.#bytesSincePause = 0;
    setTimeout(() => this.#socket.resume(), this.pace.pauseMs).unref();
    return false;
  }

  /** Ends the slow reading that `pace` asks for. */
  hurry() {
    this.pace = undefined;
    this.#socket.resume();
  }

  #receive(bytes) {
    if (hasMethod(bytes)) {
      if (bytes.length > 100 || !bytes.includes('"echo"')) return this.onNotification(bytes);
      const { id, params } = JSON.parse(bytes.toString());
      return this.#socket.write(JSON.stringify({ id, result: params, error: null }));
    }
    if (this.#takeUnparsed) return this.#takeUnparsed(bytes);
    const reply = JSON.parse(bytes.toString());
    this.#waiting.get(reply.id).resolve(reply);
    this.#waiting.delete(reply.id);
  }

  /** Formats a request, and returns the function that sends it and resolves with its result. */
  prepare(/** @type {string} */ method, /** @type {unknown[]} */ params) {
    const id = ++this.#lastId;
    const text = JSON.stringify({ method, params, id });
    return () =>
      new Promise((resolve, reject) => {
        this.#waiting.set(id, { resolve, reject });
        this.#socket.write(text);
      }).then(resultOf);
  }

  call(/** @type {string} */ method, ...params) {
    return this.prepare(method, params)();
  }

  /**
   * Resolves with the bytes of the reply, for a caller that will parse them once the timing is over. No other request
   * may be in flight. With `dropsMiddle`, a long reply is read to its end but not kept whole.
   * @returns {Promise<Buffer>}
   */
  callUnparsed(/** @type {string} */ method, /** @type {unknown[]} */ params, dropsMiddle = false) {
    this.#splitter.dropsMiddles = dropsMiddle;
    this.#socket.write(JSON.stringify({ method, params, id: ++this.#lastId }));
    return new Promise((resolve, reject) => {
      this.lost.catch(reject);
      this.#takeUnparsed = (bytes) => {
        this.#takeUnparsed = undefined;
        this.#splitter.dropsMiddles = false;
        resolve(bytes);
      };
    });
  }
}
