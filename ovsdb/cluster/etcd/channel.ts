// gRPC on one HTTP/2 connection to one etcd member. A call is a stream, on which each message has five bytes before it:
// a flag for compression, which is not used, and the message's length. The call's status comes in the trailers.

import { type ClientHttp2Session, connect, constants, type IncomingHttpHeaders } from 'node:http2';
import { connect as connectTcp, isIP, type Socket } from 'node:net';
import { connect as connectTls, type SecureContextOptions } from 'node:tls';
import { EtcdFault } from './fault.js';
import type { Method } from './messages.js';
import { startTimeout } from './timeout.js';

const PREFIX_BYTES = 5;
/** How much etcd may send before it has to wait for this side to read. */
const WINDOW_BYTES = 2 ** 23;

function frame(message: Uint8Array): Buffer {
  const bytes = Buffer.allocUnsafe(PREFIX_BYTES + message.length);
  bytes[0] = 0;
  bytes.writeUInt32BE(message.length, 1);
  bytes.set(message, PREFIX_BYTES);
  return bytes;
}

/** Returns a function that takes a stream's chunks, and calls `onMessage` with each message that they complete. */
function unframer(onMessage: (bytes: Buffer) => void): (chunk: Buffer) => void {
  let chunks: Buffer[] = [];
  let length = 0;
  let needed = PREFIX_BYTES;
  return (chunk) => {
    chunks.push(chunk);
    length += chunk.length;
    while (length >= needed) {
      const bytes = chunks.length === 1 ? chunks[0] : Buffer.concat(chunks);
      const end = PREFIX_BYTES + bytes.readUInt32BE(1);
      if (length < end) {
        [chunks, needed] = [[bytes], end];
        return;
      }
      [chunks, length, needed] = [end < length ? [bytes.subarray(end)] : [], length - end, PREFIX_BYTES];
      onMessage(bytes.subarray(PREFIX_BYTES, end));
    }
  };
}

/** Says what is wrong with a call whose headers or trailers these are, or returns `undefined` if nothing is. */
function faultIn(headers: IncomingHttpHeaders): string | undefined {
  const { ':status': http = '200', 'grpc-status': status = '0', 'grpc-message': message } = headers;
  if (Number(http) !== 200) return `HTTP status ${http}`;
  if (status === '0') return undefined;
  const decode = (escaped: string): string => Buffer.from(escaped.replaceAll('%', ''), 'hex').toString();
  return String(message ?? `gRPC status ${status}`).replace(/(?:%[\da-f]{2})+/gi, decode);
}

export interface StreamHandler<Response> {
  onMessage(response: Response): void;
  /** Called once, unless the caller has ended the stream itself. */
  onEnd(fault: EtcdFault): void;
}

/**
 * A channel is in one of these states:
 * - Open: it takes calls, even while it is still connecting.
 * - Retired (`isOpen` is false): `retire` has been called, or etcd has asked for the connection to end. The calls that
 *   are under way go on, and the channel closes after the last, or as soon as the member fails to answer a ping.
 * - Closed: by `close`, or because the connection has failed. Every call that was under way has failed.
 */
export class Channel {
  /** The member's address, as `HOST:PORT`. */
  readonly address: string;
  isOpen = true;
  /** Called once, when the channel has closed. */
  onClose = (): void => {};
  readonly #socket: Socket;
  readonly #session: ClientHttp2Session;
  /** For each stream that is open, the function that fails it. */
  readonly #streams = new Set<(reason: string) => void>();
  #hasConnected = false;
  #cancelPing: (() => void) | undefined;

  /** Without `tls`, the connection is not encrypted. */
  constructor(address: string, tls: SecureContextOptions | undefined) {
    const [, inner, plain, port] = /^(?:\[(.*)\]|(.*)):(\d+)$/.exec(address) as RegExpExecArray;
    const place = { host: inner ?? plain, port: Number(port), noDelay: true };
    this.address = address;
    this.#socket = tls
      ? connectTls({ ...tls, ...place, servername: isIP(place.host) ? undefined : place.host, ALPNProtocols: ['h2'] })
      : connectTcp(place);
    this.#session = connect(`${tls ? 'https' : 'http'}://${address}`, {
      createConnection: () => this.#socket,
      settings: { initialWindowSize: WINDOW_BYTES },
      // In megabytes. Node's default of 10 would refuse calls while large ones are under way.
      maxSessionMemory: 1024,
    });
    this.#session
      .once('connect', () => {
        this.#hasConnected = true;
        if (!this.#session.destroyed) this.#session.setLocalWindowSize?.(WINDOW_BYTES);
      })
      .on('goaway', () => {
        this.isOpen = false;
      })
      .on('error', (error) => this.close(error.message || error.code))
      .on('close', () => this.close('the connection has closed'));
    this.#socket.on('error', (error: NodeJS.ErrnoException) => this.close(error.message || error.code));
  }

  #faultOf(reason: string): EtcdFault {
    return new EtcdFault(`etcd at ${this.address}: ${reason.split('\n')[0]}`, !this.#hasConnected);
  }

  /**
   * Opens a stream, and sends the requests on it. Returns a function that ends the stream. The channel must be open.
   * Unless it `staysOpen`, the stream's first response is its last.
   */
  open<Request, Response>(
    { path, encode, decode }: Method<Request, Response>,
    requests: Request[],
    { token, staysOpen }: { token: string | undefined; staysOpen: boolean },
    handler: StreamHandler<Response>,
  ): () => void {
    // With `hasleader`, a member that is cut off from the others fails the call, rather than keep it waiting.
    const headers = {
      ':method': 'POST',
      ':path': path,
      'content-type': 'application/grpc',
      te: 'trailers',
      hasleader: 'true',
    };
    const stream = this.#session.request(token ? { ...headers, token } : headers);
    const forget = (): boolean => {
      const wasOpen = this.#streams.delete(fail);
      if (wasOpen && !this.isOpen && this.#streams.size === 0) setImmediate(() => this.close());
      return wasOpen;
    };
    const end = (): void => {
      if (forget() && !stream.destroyed) stream.close(constants.NGHTTP2_CANCEL);
    };
    const fail = (reason: string): void => {
      if (!this.#streams.has(fail)) return;
      end();
      handler.onEnd(this.#faultOf(reason));
    };
    const check = (received: IncomingHttpHeaders): void => {
      const reason = faultIn(received);
      if (reason) fail(reason);
    };
    const receive = unframer((bytes) => {
      let response: Response;
      try {
        response = decode(bytes);
      } catch (error) {
        return fail(`its answer is malformed: ${(error as Error).message}`);
      }
      if (staysOpen ? this.#streams.has(fail) : forget()) handler.onMessage(response);
    });
    this.#streams.add(fail);
    stream.on('response', check).on('trailers', check).on('data', receive);
    stream.on('error', (error) => fail(((error.cause as Error | undefined) ?? error).message));
    // The reason may yet come from the trailers or from the connection, in the same turn.
    stream.on('close', () => this.#streams.has(fail) && setImmediate(fail, 'the call has ended'));
    for (const request of requests) stream[staysOpen ? 'write' : 'end'](frame(encode(request)));
    return end;
  }

  /** Sends one request, and resolves with the first response. A timeout fails this call alone. */
  call<Request, Response>(
    method: Method<Request, Response>,
    request: Request,
    token: string | undefined,
    milliseconds: number,
  ): Promise<Response> {
    return new Promise((resolve, reject) => {
      const end = this.open(
        method,
        [request],
        { token, staysOpen: false },
        {
          onMessage(response) {
            cancelTimeout();
            resolve(response);
          },
          onEnd(fault) {
            cancelTimeout();
            reject(fault);
          },
        },
      );
      const cancelTimeout = startTimeout(milliseconds, () => {
        // A request that still waits for the connection is never sent once its stream has been ended.
        reject(this.#faultOf(`no answer in ${milliseconds} ms`));
        end();
      });
    });
  }

  /** Takes no more calls. Those under way fail only if the member does not answer a ping within `milliseconds`. */
  retire(milliseconds: number): void {
    this.isOpen = false;
    if (this.#streams.size === 0 || !this.#hasConnected) return void this.close('it could not be reached');
    if (this.#cancelPing || this.#session.destroyed) return;
    this.#cancelPing = startTimeout(milliseconds, () => this.close('it has stopped answering'));
    this.#session.ping((error) => error || this.#cancelPing?.());
  }

  close(reason = 'the connection has been closed'): void {
    const { onClose } = this;
    this.onClose = () => {};
    this.isOpen = false;
    this.#cancelPing?.();
    for (const fail of this.#streams) fail(reason);
    this.#session.destroy();
    // A session ends its socket gracefully, and would wait for ever for a member that is frozen.
    this.#socket.destroy();
    onClose();
  }
}
