// A remote: one target on which a server listens or to which it connects, with the sessions that came through it.

import type { Socket } from 'node:net';
import { type Logger, logger } from '../../../bindings/diagnostics/index.js';
import { escapeText } from '../../../bindings/jsonrpc/escaping.js';
import { isShortOfDescriptors } from '../../transport/descriptors.js';
import { DEFAULT_MAX_BACKOFF_MS, Dialer, MIN_BACKOFF_MS } from '../../transport/dialer.js';
import { probeIntervalFor } from '../../transport/inactivity-probe.js';
import { formatAddress, type Listener, listen, peerName } from '../../transport/sockets.js';
import type { Target } from '../../transport/target.js';
import type { Tls } from '../../transport/tls.js';
import type { Server } from '../server.js';
import type { Session, SessionPolicy } from '../sessions/session.js';

/** How long to wait before trying again after a failure to listen. */
const RELISTEN_MS = 1000;

/** The options that a database row can give its remote. */
export interface RemoteOptions {
  isReadOnly?: boolean;
  role?: string;
  probeMs?: number;
  maxBackoffMs?: number;
}

/**
 * An outgoing remote has the states of its `Dialer`, and at most one session. A listening remote has these states:
 *
 * - Starting: the constructor has begun the first attempt to listen. Its outcome resolves `started`.
 * - Listening (`#listener` is set): the attempt has succeeded. Each connection becomes a session; on `pssl:`, only
 *   after its handshake. A connection is refused while descriptors are short.
 * - Retrying: the attempt has failed, and `#lastError` says why. Another is made every `RELISTEN_MS` until one
 *   succeeds.
 *
 * `close` leads from any state of either kind to closed (`#isClosed`), which is final.
 */
export class Remote implements SessionPolicy {
  /** The target as it was written, such as `ptcp:6640`. */
  readonly target: string;
  isReadOnly = false;
  role = '';
  /**
   * Resolves after the first attempt to listen, with the error if that failed. For an outgoing remote it is resolved
   * from the start. It does not reject when listening fails.
   */
  readonly started: Promise<Error | undefined>;
  readonly #server: Server;
  readonly #parsedTarget: Target;
  readonly #tls: Tls;
  /** Called whenever `status` or `isConnected` may have changed. */
  readonly #onChange: () => void;
  readonly #sessions = new Set<Session>();
  /** Accepted sockets whose TLS handshake is under way. They have no session yet, so `close` must destroy them. */
  readonly #handshaking = new Set<Socket>();
  /** Has a rate limit of its own, so that a crowd of refused clients does not silence the sessions' warnings. */
  readonly #refusals: Logger;
  readonly #dialer: Dialer | undefined;
  #listener: Listener | undefined;
  #retry: NodeJS.Timeout | undefined;
  #lastError: string | undefined;
  #probeMs = 0;
  #connectedAt: number | undefined;
  #disconnectedAt: number | undefined;
  #isClosed = false;

  constructor(server: Server, target: string, parsedTarget: Target, tls: Tls, onChange: () => void) {
    this.target = target;
    this.#server = server;
    this.#parsedTarget = parsedTarget;
    this.#tls = tls;
    this.#onChange = onChange;
    this.#refusals = logger(server.heap, 'ovsdb_jsonrpc_server').rateLimited({ perMinute: 60, burst: 60 });
    this.#dialer = parsedTarget.isPassive ? undefined : new Dialer([[target, parsedTarget]], tls);
    this.started = parsedTarget.isPassive ? this.#listen() : Promise.resolve(undefined);
    this.#dialer?.run(server.logs.reconnect, (socket) => this.#serve(socket), onChange);
  }

  /** Applies the options at once, to existing sessions too. An option that is left out returns to its default. */
  configure({ isReadOnly = false, role = '', probeMs, maxBackoffMs = DEFAULT_MAX_BACKOFF_MS }: RemoteOptions): void {
    this.isReadOnly = isReadOnly;
    this.role = role;
    this.#probeMs = probeIntervalFor(this.#parsedTarget, probeMs);
    if (this.#dialer) this.#dialer.maxBackoffMs = Math.max(maxBackoffMs, MIN_BACKOFF_MS);
    for (const { connection } of this.#sessions) connection.probeMs = this.#probeMs;
  }

  /** Makes one attempt to listen. If it fails, schedules the next attempt and returns the error. */
  async #listen(): Promise<Error | undefined> {
    const log = this.#server.logs.sessions;
    try {
      if (this.#parsedTarget.transport === 'ssl') this.#tls.check();
      const listener = await listen(this.#parsedTarget, (socket) => this.#accept(socket));
      if (this.#isClosed) return void listener.close();
      listener.server.on('error', (error) => log.warn(`${this.target}: ${error.message}`));
      this.#listener = listener;
      this.#lastError = undefined;
      this.#server.onListening(this.target, listener.port);
      return undefined;
    } catch (cause) {
      const { message, code } = cause as NodeJS.ErrnoException;
      if (message !== this.#lastError) log.err(`${this.target}: cannot listen: ${message}`);
      this.#lastError = message;
      if (!this.#isClosed) this.#retry = setTimeout(() => this.#listen(), RELISTEN_MS);
      return Object.assign(new Error(`${this.target}: cannot listen: ${message}`, { cause }), { code });
    } finally {
      this.#onChange();
    }
  }

  #accept(socket: Socket): void {
    const peer = peerName(socket, this.#parsedTarget.transport);
    if (isShortOfDescriptors()) {
      socket.destroy();
      this.#refusals.warn(`${peer}: refused on ${this.target}: too many open files`);
      return;
    }
    if (this.#parsedTarget.transport !== 'ssl') return void this.#serve(socket);
    // An error event without a listener would crash the process. `Tls.accept` logs a handshake that fails.
    this.#handshaking.add(socket.on('error', () => {}).on('close', () => this.#handshaking.delete(socket)));
    try {
      this.#tls.accept(socket, (secure) => {
        this.#handshaking.delete(socket);
        this.#serve(secure);
      });
    } catch (error) {
      this.#server.logs.tls.err(`${peer}: refused on ${this.target}: ${(error as Error).message}`);
      socket.destroy();
    }
  }

  /** Runs a session on the socket. Resolves when the session has closed, with the error that ended it, if any. */
  async #serve(socket: Socket): Promise<Error | undefined> {
    const session = this.#server.accept(socket, this);
    session.connection.probeMs = this.#probeMs;
    this.#connectedAt = performance.now();
    this.#sessions.add(session);
    this.#onChange();
    const fault = await session.closed;
    this.#sessions.delete(session);
    this.#disconnectedAt = performance.now();
    this.#onChange();
    return fault;
  }

  /** The address that a client would connect to, or `undefined` if this remote has not started to listen. */
  get address(): string | undefined {
    const parsedTarget = this.#parsedTarget;
    if (!this.#listener) return undefined;
    if (parsedTarget.transport === 'unix') return `unix:${parsedTarget.path}`;
    return formatAddress(parsedTarget.transport, parsedTarget.host, this.#listener.port);
  }

  get isConnected(): boolean {
    return this.#sessions.size > 0;
  }

  /** The keys and values for the `status` column of the remote's row. The locks are those of the oldest session. */
  get status(): [string, string][] {
    const [session] = this.#sessions;
    const age = (time: number | undefined): number | undefined => time && Math.floor((performance.now() - time) / 1000);
    const status = {
      bound_port: this.#listener?.port,
      last_error: this.#dialer?.lastError ?? this.#lastError,
      n_connections: this.#sessions.size > 1 ? this.#sessions.size : undefined,
      // As in Open vSwitch, a listening remote reports 0 for both times, so its row does not change every few seconds.
      sec_since_connect: this.#dialer ? age(this.#connectedAt) : 0,
      sec_since_disconnect: this.#dialer ? age(this.#disconnectedAt) : 0,
      state: session ? 'ACTIVE' : this.#dialer?.state,
      ...session?.locks.status,
    };
    return Object.entries(status).flatMap(([key, value]) =>
      value === undefined ? [] : [[key, escapeText(String(value))]],
    );
  }

  /** Stops listening or connecting, and starts to end the sessions gracefully. */
  close(): void {
    this.#isClosed = true;
    clearTimeout(this.#retry);
    this.#dialer?.stop();
    this.#listener?.close();
    for (const socket of this.#handshaking) socket.destroy();
    for (const { connection } of this.#sessions) connection.end();
  }
}
