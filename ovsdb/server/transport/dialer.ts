// Keeps up an outgoing connection: it connects again, with exponential backoff, whenever the connection fails or ends.

import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from '../../../bindings/diagnostics/index.js';
import { shortSocketPath } from './sockets.js';
import type { Target } from './target.js';
import type { Tls } from './tls.js';

export const MIN_BACKOFF_MS = 1000;
export const DEFAULT_MAX_BACKOFF_MS = 8000;
/** The timeout for connecting. A TLS handshake has a timeout of its own after that. */
const CONNECT_MS = 10_000;

/**
 * A dialer's states have Open vSwitch's names, because a remote's `status` column shows them:
 *
 * - CONNECTING: an attempt is under way, including any TLS handshake. Success leads to ACTIVE, and failure to BACKOFF.
 * - ACTIVE: the socket has been passed to `run`'s callback. The end of that connection leads to BACKOFF.
 * - BACKOFF: the dialer waits, and then returns to CONNECTING. The wait starts at `MIN_BACKOFF_MS` and doubles each
 *   time, up to `maxBackoffMs`. It starts over after a connection that lasted longer than the previous wait.
 *
 * `stop` ends the cycle for good, in any state, and leaves `state` as it was.
 */
export class Dialer {
  state: 'CONNECTING' | 'ACTIVE' | 'BACKOFF' = 'CONNECTING';
  /** Why the last attempt failed, or the last connection ended. A later success does not clear it. */
  lastError: string | undefined;
  maxBackoffMs = DEFAULT_MAX_BACKOFF_MS;
  readonly #target: Target;
  readonly #tls: Tls;
  readonly #stop = new AbortController();
  /** The socket of the attempt that is under way, kept so that `stop` can abort the attempt. */
  #socket: Socket | undefined;

  constructor(target: Target, tls: Tls) {
    this.#target = target;
    this.#tls = tls;
  }

  async #connect(): Promise<Socket> {
    const target = this.#target;
    const [path, release] = target.transport === 'unix' ? shortSocketPath(target.path) : [];
    const socket =
      target.transport === 'unix'
        ? connect(path as string)
        : connect({ host: target.host, port: target.port, noDelay: true });
    // An error event without a listener would crash the process. Errors are reported elsewhere: by the calls that are
    // awaited below, and later by the socket's user.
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

  /**
   * Connects again and again until `stop` is called.
   *
   * `name` starts each line in the log. `use` is given each connected socket, and resolves when that connection has
   * ended, with the error that ended it if there was one. `onChange` is called each time the dialer enters BACKOFF.
   */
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
        // Only a connection that lasted resets the backoff, so a peer that accepts and hangs up at once is not flooded.
        if (performance.now() - start > backoff) backoff = 0;
      } catch (error) {
        fault = error as Error;
      }
      if (signal.aborted) return;
      backoff = Math.min(Math.max(2 * backoff, MIN_BACKOFF_MS), this.maxBackoffMs);
      this.lastError = fault?.message || (fault as NodeJS.ErrnoException)?.code || 'End of file';
      this.state = 'BACKOFF';
      log.info(`${name}: ${this.lastError}; trying again in ${backoff / 1000} s`);
      onChange();
      await sleep(backoff, undefined, { signal }).catch((error) => {
        // `stop` aborts the wait. Nothing awaits this loop, so any other error is logged rather than thrown.
        if (!signal.aborted) log.err(`${name}: ${error.message}`);
      });
    }
  }

  /** Stops connecting, and aborts an attempt that is under way. An established connection is for its user to close. */
  stop(): void {
    this.#stop.abort();
    this.#socket?.destroy(new Error('no longer wanted'));
  }
}
