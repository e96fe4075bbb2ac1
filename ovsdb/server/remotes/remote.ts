// One place where a server listens, or to which it connects, and the sessions that have come of that.

import { isIPv6, type Socket } from 'node:net';
import { escapeText } from '../../../bindings/jsonrpc/escaping.js';
import type { Server } from '../server.js';
import type { Session, SessionPolicy } from '../sessions/session.js';
import { Dialer, LEAST_BACKOFF_MS, MOST_BACKOFF_MS } from '../transport/dialer.js';
import { type Listener, listen } from '../transport/sockets.js';
import type { Target } from '../transport/target.js';
import type { Tls } from '../transport/tls.js';

const PROBE_MS = 5000;
const LEAST_PROBE_MS = 1000;
const RELISTEN_MS = 1000;

export interface RemoteOptions {
  isReadOnly?: boolean;
  role?: string;
  probeMs?: number;
  maxBackoffMs?: number;
}

export const probeFor = ({ transport }: Target, milliseconds = transport === 'unix' ? 0 : PROBE_MS): number =>
  milliseconds > 0 ? Math.max(milliseconds, LEAST_PROBE_MS) : 0;

export class Remote implements SessionPolicy {
  readonly target: string;
  isReadOnly = false;
  role = '';
  /** Settles after the first attempt to listen, with its fault if it had one. */
  readonly started: Promise<Error | undefined>;
  readonly #server: Server;
  readonly #place: Target;
  readonly #tls: Tls;
  readonly #onChange: () => void;
  readonly #sessions = new Set<Session>();
  readonly #handshaking = new Set<Socket>();
  readonly #dialer: Dialer | undefined;
  #listener: Listener | undefined;
  #retry: NodeJS.Timeout | undefined;
  #lastError: string | undefined;
  #probeMs = 0;
  #connectedAt: number | undefined;
  #disconnectedAt: number | undefined;
  #isClosed = false;

  constructor(server: Server, target: string, place: Target, tls: Tls, onChange: () => void) {
    this.target = target;
    this.#server = server;
    this.#place = place;
    this.#tls = tls;
    this.#onChange = onChange;
    this.#dialer = place.isPassive ? undefined : new Dialer(place, tls);
    this.started = place.isPassive ? this.#listen() : Promise.resolve(undefined);
    this.#dialer?.run(target, server.logs.reconnect, (socket) => this.#serve(socket), onChange);
  }

  /** Holds at once, for the sessions that there are too. */
  configure({ isReadOnly = false, role = '', probeMs, maxBackoffMs = MOST_BACKOFF_MS }: RemoteOptions): void {
    this.isReadOnly = isReadOnly;
    this.role = role;
    this.#probeMs = probeFor(this.#place, probeMs);
    if (this.#dialer) this.#dialer.maxBackoffMs = Math.max(maxBackoffMs, LEAST_BACKOFF_MS);
    for (const { connection } of this.#sessions) connection.probeMs = this.#probeMs;
  }

  async #listen(): Promise<Error | undefined> {
    const log = this.#server.logs.sessions;
    try {
      if (this.#place.transport === 'ssl') this.#tls.check();
      const listener = await listen(this.#place, (socket) => this.#accept(socket));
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
    if (this.#place.transport !== 'ssl') return void this.#serve(socket);
    this.#handshaking.add(socket.on('error', () => {}).on('close', () => this.#handshaking.delete(socket)));
    try {
      this.#tls.accept(socket, (secure) => {
        this.#handshaking.delete(socket);
        this.#serve(secure);
      });
    } catch (error) {
      this.#server.logs.tls.err(`${this.target}: ${(error as Error).message}`);
      socket.destroy();
    }
  }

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

  /** What a client would connect to. */
  get address(): string | undefined {
    const place = this.#place;
    if (!this.#listener) return undefined;
    if (place.transport === 'unix') return `unix:${place.path}`;
    return `${place.transport}:${isIPv6(place.host) ? `[${place.host}]` : place.host}:${this.#listener.port}`;
  }

  get isConnected(): boolean {
    return this.#sessions.size > 0;
  }

  /** For the column `status`. Of several sessions, it tells of the oldest. */
  get status(): [string, string][] {
    const [session] = this.#sessions;
    const age = (time: number | undefined): number | undefined => time && Math.floor((performance.now() - time) / 1000);
    const status = {
      bound_port: this.#listener?.port,
      last_error: this.#dialer?.lastError ?? this.#lastError,
      n_connections: this.#sessions.size > 1 ? this.#sessions.size : undefined,
      // A listener's stand still, as Open vSwitch's do, so that its row does not change every few seconds.
      sec_since_connect: this.#dialer ? age(this.#connectedAt) : 0,
      sec_since_disconnect: this.#dialer ? age(this.#disconnectedAt) : 0,
      state: session ? 'ACTIVE' : this.#dialer?.state,
      ...session?.locks.status,
    };
    return Object.entries(status).flatMap(([key, value]) =>
      value === undefined ? [] : [[key, escapeText(String(value))]],
    );
  }

  close(): void {
    this.#isClosed = true;
    clearTimeout(this.#retry);
    this.#dialer?.stop();
    this.#listener?.close();
    for (const socket of this.#handshaking) socket.destroy();
    for (const { connection } of this.#sessions) connection.end();
  }
}
