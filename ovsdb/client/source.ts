// Keeps a copy connected to one of its servers: it dials them in turn, subscribes, and starts again when the connection
// ends.

import type { Socket } from 'node:net';
import { type Logger, logger } from '../../bindings/diagnostics/index.js';
import type { SharedHeap } from '../../bindings/entrypoints/api.js';
import type { Engine } from '../engine/engine.js';
import { NO_LOG, type SourceState } from '../engine/log.js';
import type { Storage } from '../engine/storage.js';
import { Dialer } from '../transport/dialer.js';
import { probeIntervalFor } from '../transport/inactivity-probe.js';
import type { NamedTarget } from '../transport/target.js';
import type { Tls } from '../transport/tls.js';
import { OvsdbError } from '../values/error.js';
import { Schema } from '../values/schema.js';
import { Copy } from './copy.js';
import type { CopyOptions } from './copy-plan.js';
import { Forwarder, type ForwarderHost } from './forwarder.js';
import { RpcClient } from './rpc-client.js';
import { ServerChoice } from './server-choice.js';
import { subscribe } from './subscribe.js';

const DIALING = { minBackoffMs: 100, maxBackoffMs: 2000, jitter: 0.5, connectMs: 3000 };
/** For how long the first connection is tried, unless a signal says when to give up. */
const FIRST_CONNECTION_MS = 5000;
/**
 * The least interval of probes while the initial contents are awaited. A server may be silent while it prepares them.
 */
const LOADING_PROBE_MS = 60_000;
/** How long a transaction of a program waits for a connection. */
const WAIT_MS = 20_000;
/**
 * How long a relay's transaction waits for a connection, and how long a relay that has lost one still counts as
 * connected. Its clients would otherwise all leave whenever it moves to another server of a cluster.
 */
const RELAY_GRACE_MS = 2000;
/** How long closing waits for the answers to transactions that have been sent. */
const CLOSING_MS = 2000;

export interface SourceOptions extends CopyOptions {
  readonly name: string;
  readonly tls: Pick<Tls, 'connect'>;
  readonly leaderOnly: boolean;
  /** A relay opens at once, without rows, and keeps a history of its commits. */
  readonly isRelay: boolean;
}

export class Source implements Storage, ForwarderHost, SourceState {
  readonly name: string;
  readonly settings = { isCopy: true, mayLag: true };
  readonly waitMs: number;
  readonly givesWay: boolean;
  readonly forwarder = new Forwarder(this);
  copy!: Copy;
  fault = 'none has been tried yet';
  isConnected = false;
  readonly #options: SourceOptions;
  readonly #log: Logger;
  readonly #choice: ServerChoice;
  /** The schema that the database has until the first contents arrive. */
  readonly #emptySchema: Schema;
  #targets: readonly NamedTarget[] = [];
  #dialer: Dialer | undefined;
  /** Resolves when the dialer has stopped, and its last connection has ended. */
  #dialing = Promise.resolve();
  #connection: { rpc: RpcClient; target: NamedTarget[1]; isFollowing: boolean } | undefined;
  #probeMs: number | undefined;
  #maxBackoffMs = DIALING.maxBackoffMs;
  #graceTimer: NodeJS.Timeout | undefined;
  /** Set while `firstConnection` is waiting. */
  #opening: { resolve(): void; onFault(remote: string, fault: Error | undefined): void } | undefined;
  /** The faults that have been logged since the last connection was lost. */
  readonly #logged = new Set<string>();

  constructor(heap: SharedHeap, options: SourceOptions) {
    this.name = options.name;
    this.waitMs = options.isRelay ? RELAY_GRACE_MS : WAIT_MS;
    this.givesWay = !options.isRelay;
    this.#options = options;
    this.#emptySchema = new Schema({ name: options.name, tables: {} });
    this.#log = logger(heap, options.isRelay ? 'relay' : 'ovsdb_client').rateLimited({ perMinute: 60, burst: 60 });
    this.#choice = new ServerChoice(options.leaderOnly, (message) => this.#log.warn(`${this.name}: ${message}`));
  }

  get hasRows(): boolean {
    return this.copy.engine.schema !== this.#emptySchema;
  }

  /**
   * Sets the engine up. A relay then has a database without tables, and any other copy has none until it is connected.
   */
  async load(engine: Engine): Promise<void> {
    const source = this;
    this.copy = new Copy(engine, this.#options.isRelay);
    engine.log = {
      ...NO_LOG,
      source,
      get fault() {
        return source.isConnected ? undefined : `not connected: ${source.fault}`;
      },
      close: () => this.abandon(),
    };
    if (this.#options.isRelay) await engine.replace(this.#emptySchema, () => {}, true);
    this.#announce(false);
  }

  /**
   * Sets the interval of inactivity probes, which is 0 for none, and the longest pause between attempts to connect.
   * Each returns to its default if it is left out. A change takes effect at once.
   */
  configure({ probeMs, maxBackoffMs = DIALING.maxBackoffMs }: { probeMs?: number; maxBackoffMs?: number }): void {
    this.#probeMs = probeMs;
    this.#maxBackoffMs = Math.max(maxBackoffMs, DIALING.minBackoffMs);
    if (this.#dialer) this.#dialer.maxBackoffMs = this.#maxBackoffMs;
    if (this.#connection?.isFollowing)
      this.#connection.rpc.connection.probeMs = probeIntervalFor(this.#connection.target, probeMs);
  }

  /** Starts to follow these servers, in place of any others. */
  dial(targets: readonly NamedTarget[]): void {
    const dialer = Object.assign(new Dialer(targets, this.#options.tls), DIALING, { maxBackoffMs: this.#maxBackoffMs });
    const log = { info: (message: string) => this.#log.dbg(message), err: (message: string) => this.#log.err(message) };
    const onFault = (remote: string, fault: Error | undefined): void => this.#onFault(remote, dialer.lastError, fault);
    this.#dialer?.stop();
    this.#connection?.rpc.connection.drop();
    [this.#dialer, this.#targets] = [dialer, targets];
    this.#dialing = this.#dialing.then(() => dialer.run(log, (socket, target) => this.#use(socket, target), onFault));
  }

  /** Dials, and resolves once the copy has its rows. Rejects when the signal aborts, or the servers are given up. */
  async firstConnection(targets: readonly NamedTarget[], signal: AbortSignal | undefined): Promise<void> {
    const deadline = signal ? Number.POSITIVE_INFINITY : performance.now() + FIRST_CONNECTION_MS;
    /** Each remote's last fault. One that is an `OvsdbError` would not pass by waiting. */
    const faults = new Map<string, { text: string; error: Error | undefined }>();
    let onAbort = (): void => {};
    await new Promise<void>((resolve, reject) => {
      signal?.throwIfAborted();
      onAbort = () => reject(signal?.reason);
      signal?.addEventListener('abort', onAbort);
      this.#opening = {
        resolve,
        onFault: (remote, error) => {
          faults.set(remote, { text: this.fault, error });
          const isLasting = [...faults.values()].every(({ error }) => error instanceof OvsdbError);
          if (faults.size < targets.length || (!isLasting && performance.now() < deadline)) return;
          const message = `No connection to ${this.name}: ${Array.from(faults.values(), ({ text }) => text).join('; ')}`;
          reject(
            new OvsdbError(isLasting ? (error as OvsdbError).error : 'not connected', message, undefined, {
              cause: error,
            }),
          );
        },
      };
      this.dial(targets);
    }).finally(() => {
      this.#opening = undefined;
      signal?.removeEventListener('abort', onAbort);
    });
  }

  #onFault(remote: string, message: string | undefined, fault: Error | undefined): void {
    this.fault = `${remote}: ${message}`;
    if (this.#opening) return void this.#opening.onFault(remote, fault);
    if (this.#logged.has(this.fault)) return;
    if (this.#logged.size > 4 * this.#targets.length) this.#logged.clear();
    this.#logged.add(this.fault);
    this.#log.warn(`${this.name}: not connected: ${this.fault}`);
  }

  #announce(isConnected: boolean): void {
    const { engine } = this.copy;
    clearTimeout(this.#graceTimer);
    this.isConnected = isConnected;
    if (!engine.isClosed) for (const observer of engine.observers) observer.onMembership?.();
  }

  /** Resolves when the connection has ended, with the error that ended it. */
  async #use(socket: Socket, [remote, target]: NamedTarget): Promise<Error | undefined> {
    const rpc = new RpcClient(socket);
    const connection = { rpc, target, isFollowing: false };
    const probeMs = (): number => probeIntervalFor(target, this.#probeMs);
    const onLoading = (): void => {
      rpc.connection.probeMs = probeMs() && Math.max(probeMs(), LOADING_PROBE_MS);
    };
    this.#connection = connection;
    // A server that has frozen must not keep the client from trying the next, whatever the transport.
    rpc.connection.probeMs = probeMs() || DIALING.connectMs;
    try {
      await subscribe(rpc, { ...this.#options, copy: this.copy, choice: this.#choice, onLoading });
      connection.isFollowing = true;
      rpc.connection.probeMs = probeMs();
      this.#announce(true);
      if (!rpc.isClosed) this.forwarder.use(rpc, this.#choice.isStandalone);
      this.#log[this.#logged.size > 0 ? 'info' : 'dbg'](`${this.name}: connected to ${remote}`);
      this.#logged.clear();
      this.#opening?.resolve();
    } catch (error) {
      // If the connection has failed first, its own error is the one that is reported.
      rpc.connection.drop(rpc.isClosed ? undefined : (error as Error));
    }
    const fault = await rpc.closed;
    if (!connection.isFollowing) return fault;
    this.forwarder.use(undefined);
    if (this.#options.isRelay) this.#graceTimer = setTimeout(() => this.#announce(false), RELAY_GRACE_MS).unref();
    else this.#announce(false);
    return fault;
  }

  async abandon(): Promise<void> {
    this.#dialer?.stop();
    const drop = (): void => this.#connection?.rpc.connection.drop();
    const timer = setTimeout(drop, CLOSING_MS);
    await this.forwarder.close();
    clearTimeout(timer);
    drop();
    await this.#dialing;
    // The last messages may still be on their way into the rows, which are about to be freed.
    await this.copy?.settled();
  }
}
