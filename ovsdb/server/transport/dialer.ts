// An outgoing connection that is made again whenever it fails or ends, after ever longer waits.

import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from '../../../bindings/diagnostics/index.js';
import { shorten } from './sockets.js';
import type { Target } from './target.js';
import type { Tls } from './tls.js';

export const LEAST_BACKOFF_MS = 1000;
export const MOST_BACKOFF_MS = 8000;
const CONNECT_MS = 10_000;

export class Dialer {
  state: 'CONNECTING' | 'ACTIVE' | 'BACKOFF' = 'CONNECTING';
  lastError: string | undefined;
  maxBackoffMs = MOST_BACKOFF_MS;
  readonly #target: Target;
  readonly #tls: Tls;
  readonly #stop = new AbortController();
  /** Until it has been handed over. */
  #socket: Socket | undefined;

  constructor(target: Target, tls: Tls) {
    this.#target = target;
    this.#tls = tls;
  }

  async #connect(): Promise<Socket> {
    const target = this.#target;
    const [path, release] = target.transport === 'unix' ? shorten(target.path) : [];
    const socket =
      target.transport === 'unix'
        ? connect(path as string)
        : connect({ host: target.host, port: target.port, noDelay: true });
    this.#socket = socket.on('error', () => {});
    const timer = setTimeout(() => socket.destroy(new Error('the connection has timed out')), CONNECT_MS);
    try {
      await once(socket, 'connect');
      clearTimeout(timer);
      return target.transport === 'ssl' ? await this.#tls.connect(socket) : socket;
    } catch (error) {
      socket.destroy();
      throw error;
    } finally {
      clearTimeout(timer);
      release?.();
      this.#socket = undefined;
    }
  }

  /** `use` settles when the connection has ended, with the fault if there was one. */
  async run(
    name: string,
    log: Logger,
    use: (socket: Socket) => Promise<Error | undefined>,
    onChange = (): void => {},
  ): Promise<void> {
    const { signal } = this.#stop;
    for (let backoff = 0; !signal.aborted; ) {
      this.state = 'CONNECTING';
      let fault: Error | undefined;
      try {
        const socket = await this.#connect();
        if (signal.aborted) return void socket.destroy();
        const start = performance.now();
        this.state = 'ACTIVE';
        log.info(`${name}: connected`);
        fault = await use(socket);
        // A peer that accepts and hangs up at once is no better than one that refuses.
        if (performance.now() - start > backoff) backoff = 0;
      } catch (error) {
        fault = error as Error;
      }
      if (signal.aborted) return;
      backoff = Math.min(Math.max(2 * backoff, LEAST_BACKOFF_MS), this.maxBackoffMs);
      this.lastError = fault?.message || (fault as NodeJS.ErrnoException)?.code || 'End of file';
      this.state = 'BACKOFF';
      log.info(`${name}: ${this.lastError}; trying again in ${backoff / 1000} s`);
      onChange();
      await sleep(backoff, undefined, { signal }).catch(() => {});
    }
  }

  /** Leaves a connection that has been handed over to its user. */
  stop(): void {
    this.#stop.abort();
    this.#socket?.destroy(new Error('no longer wanted'));
  }
}
