// Keeps a copy connected to one of its servers: it dials them in turn, subscribes, and starts again when the connection
// ends.

import type { Socket } from 'node:net';
import { type Logger, logger } from '../../bindings/diagnostics/index.js';
import type { SharedHeap } from '../../bindings/entrypoints/api.js';
import type { Engine } from '../engine/engine.js';
import { NO_LOG } from '../engine/log.js';
import type { Storage } from '../engine/storage.js';
import { Dialer } from '../transport/dialer.js';
import { probeIntervalFor } from '../transport/inactivity-probe.js';
import type { NamedTarget } from '../transport/target.js';
import type { Tls } from '../transport/tls.js';
import { OvsdbError } from '../values/error.js';
import { Copy } from './copy.js';
import type { Wishes } from './copy-plan.js';
import { Forwarder, type ForwarderHost } from './forwarder.js';
import { RpcClient } from './rpc-client.js';
import { ServerChoice } from './server-choice.js';
import { subscribe } from './subscribe.js';

const BACKOFF = { minBackoffMs: 100, maxBackoffMs: 2000, jitter: 0.5, connectMs: 3000 };
/** For how long the first connection is tried, unless a signal says when to give up. */
const FIRST_CONNECTION_MS = 5000;
/**
 * The least interval of probes while the initial contents are awaited. A server may be silent while it prepares them.
 */
const LOADING_PROBE_MS = 60_000;
/** How long `close` waits for the answers to transactions that have been sent. */
const CLOSING_MS = 2000;

export interface SourceOptions extends Wishes {
  readonly name: string;
  readonly targets: readonly NamedTarget[];
  readonly tls: Tls;
  readonly leaderOnly: boolean;
  /** The interval of inactivity probes, or 0 for none. By default it depends on the transport. */
  readonly probeMs?: number;
  /** How long a transaction waits for a connection. */
  readonly waitMs: number;
  /** Gives up the first connection. */
  readonly signal?: AbortSignal;
}

export class Source implements Storage, ForwarderHost {
  readonly name: string;
  readonly settings = { isCopy: true, mayLag: true };
  readonly waitMs: number;
  readonly forwarder = new Forwarder(this);
  copy!: Copy;
  fault = 'it has not been tried yet';
  readonly #options: SourceOptions;
  readonly #log: Logger;
  readonly #dialer: Dialer;
  readonly #choice: ServerChoice;
  #rpc: RpcClient | undefined;
  #isConnected = false;
  /** Set until the first connection has succeeded or been given up. */
  #opening: { resolve(): void; onFault(remote: string, fault: Error | undefined): void } | undefined;
  /** The faults that have been logged since the last connection was lost. */
  readonly #logged = new Set<string>();

  constructor(heap: SharedHeap, options: SourceOptions) {
    this.name = options.name;
    this.waitMs = options.waitMs;
    this.#options = options;
    this.#log = logger(heap, 'ovsdb_client').rateLimited({ perMinute: 60, burst: 60 });
    this.#dialer = Object.assign(new Dialer(options.targets, options.tls), BACKOFF);
    this.#choice = new ServerChoice(options.leaderOnly, (message) => this.#log.warn(`${this.name}: ${message}`));
  }

  /** Resolves once the first connection has loaded the rows. */
  async load(engine: Engine): Promise<void> {
    const { signal, targets } = this.#options;
    this.copy = new Copy(engine);
    engine.log = { ...NO_LOG, close: () => this.abandon() };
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
      const log = {
        info: (message: string) => this.#log.dbg(message),
        err: (message: string) => this.#log.err(message),
      };
      void this.#dialer.run(
        log,
        (socket, target) => this.#use(socket, target),
        (remote, fault) => this.#onFault(remote, fault),
      );
    }).finally(() => {
      this.#opening = undefined;
      signal?.removeEventListener('abort', onAbort);
    });
  }

  #onFault(remote: string, fault: Error | undefined): void {
    this.fault = `${remote}: ${this.#dialer.lastError}`;
    if (this.#opening) return void this.#opening.onFault(remote, fault);
    if (this.#logged.has(this.fault)) return;
    if (this.#logged.size > 4 * this.#options.targets.length) this.#logged.clear();
    this.#logged.add(this.fault);
    this.#log.warn(`${this.name}: not connected: ${this.fault}`);
  }

  #setConnected(rpc: RpcClient | undefined): void {
    this.#isConnected = rpc !== undefined;
    const { engine } = this.copy;
    if (!engine.isClosed) engine.committer.catalog.disconnected.store(rpc ? 0 : 1);
    this.forwarder.use(rpc, this.#choice.isStandalone);
  }

  /** Resolves when the connection has ended, with the error that ended it. */
  async #use(socket: Socket, [remote, target]: NamedTarget): Promise<Error | undefined> {
    const rpc = new RpcClient(socket);
    const probeMs = probeIntervalFor(target, this.#options.probeMs);
    const onLoading = (): void => {
      rpc.connection.probeMs = probeMs && Math.max(probeMs, LOADING_PROBE_MS);
    };
    this.#rpc = rpc;
    // A server that has frozen must not keep the client from trying the next, whatever the transport.
    rpc.connection.probeMs = probeMs || probeIntervalFor(target, BACKOFF.connectMs);
    try {
      await subscribe(rpc, { ...this.#options, copy: this.copy, choice: this.#choice, onLoading });
      rpc.connection.probeMs = probeMs;
      if (!rpc.isClosed) this.#setConnected(rpc);
      this.#log[this.#logged.size > 0 ? 'info' : 'dbg'](`${this.name}: connected to ${remote}`);
      this.#logged.clear();
      this.#opening?.resolve();
    } catch (error) {
      // If the connection has failed first, its own error is the one that is reported.
      rpc.connection.drop(rpc.isClosed ? undefined : (error as Error));
    }
    const fault = await rpc.closed;
    if (this.#isConnected) this.#setConnected(undefined);
    return fault;
  }

  async abandon(): Promise<void> {
    this.#dialer.stop();
    const rpc = this.#rpc;
    const timer = setTimeout(() => rpc?.connection.drop(), CLOSING_MS);
    await this.forwarder.close();
    clearTimeout(timer);
    rpc?.connection.drop();
    await rpc?.closed;
    // The last messages may still be on their way into the rows, which are about to be freed.
    await this.copy?.settled();
  }
}
