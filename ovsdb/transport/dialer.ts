// Keeps up an outgoing connection: it connects again, with exponential backoff, whenever the connection fails or ends.
// Given several targets, it tries them in turn.

import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from '../../bindings/diagnostics/index.js';
import { shortSocketPath } from './sockets.js';
import type { NamedTarget, Target } from './target.js';
import type { Tls } from './tls.js';

export const MIN_BACKOFF_MS = 1000;
export const DEFAULT_MAX_BACKOFF_MS = 8000;

/**
 * A dialer's states have Open vSwitch's names, because a remote's `status` column shows them:
 *
 * - CONNECTING: an attempt is under way, including any TLS handshake. Success leads to ACTIVE, and failure to BACKOFF.
 * - ACTIVE: the socket has been passed to `run`'s callback. The end of that connection leads to BACKOFF.
 * - BACKOFF: the dialer waits, and then returns to CONNECTING. The wait starts at `minBackoffMs` and doubles each
 *   time, up to `maxBackoffMs`. It starts over after a connection that lasted longer than the previous wait. There is
 *   no wait until every target has been tried.
 *
 * `stop` ends the cycle for good, in any state, and leaves `state` as it was.
 */
export class Dialer {
  state: 'CONNECTING' | 'ACTIVE' | 'BACKOFF' = 'CONNECTING';
  /** Why the last attempt failed, or the last connection ended. A later success does not clear it. */
  lastError: string | undefined;
  maxBackoffMs = DEFAULT_MAX_BACKOFF_MS;
  minBackoffMs = MIN_BACKOFF_MS;
  /** The share of each wait that is random, so that a server's many clients do not all come back at once. */
  jitter = 0;
  /** The timeout for connecting. A TLS handshake has a timeout of its own after that. */
  connectMs = 10_000;
  readonly #targets: readonly NamedTarget[];
  readonly #tls: Pick<Tls, 'connect'>;
  readonly #stop = new AbortController();
  /** The socket of the attempt that is under way, kept so that `stop` can abort the attempt. */
  #socket: Socket | undefined;

  constructor(targets: readonly NamedTarget[], tls: Pick<Tls, 'connect'>) {
    this.#targets = targets;
    this.#tls = tls;
  }

  async #connect(target: Target): Promise<Socket> {
    const [path, release] = target.transport === 'unix' ? shortSocketPath(target.path) : [];
    const socket =
      target.transport === 'unix'
        ? connect(path as string)
        : connect({ host: target.host, port: target.port, noDelay: true });
    // An error event without a listener would crash the process. Errors are reported elsewhere: by the calls that are
    // awaited below, and later by the socket's user.
    this.#socket = socket.on('error', () => {});
    const timer = setTimeout(() => socket.destroy(new Error('the connection has timed out')), this.connectMs);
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
   * `use` is given each connected socket, and resolves when that connection has ended, with the error that ended it if
   * there was one. `onChange` is called each time the dialer enters BACKOFF, with the target's name and that error.
   */
  async run(
    log: Pick<Logger, 'info' | 'err'>,
    use: (socket: Socket, target: NamedTarget) => Promise<Error | undefined>,
    onChange?: (name: string, fault: Error | undefined) => void,
  ): Promise<void> {
    const { signal } = this.#stop;
    const targets = this.#targets;
    for (let backoff = 0, attempts = 0, untried = targets.length; !signal.aborted; attempts++) {
      const named = targets[attempts % targets.length];
      const [name, target] = named;
      this.state = 'CONNECTING';
      let fault: Error | undefined;
      try {
        const socket = await this.#connect(target);
        if (signal.aborted) return void socket.destroy();
        const start = performance.now();
        this.state = 'ACTIVE';
        log.info(`${name}: connected`);
        fault = await use(socket, named);
        // Only a connection that lasted resets the backoff, so a peer that accepts and hangs up at once is not flooded.
        if (performance.now() - start > Math.max(backoff, this.minBackoffMs)) [backoff, untried] = [0, targets.length];
      } catch (error) {
        fault = error as Error;
      }
      if (signal.aborted) return;
      this.lastError = fault?.message || (fault as NodeJS.ErrnoException)?.code || 'End of file';
      this.state = 'BACKOFF';
      const isLast = --untried === 0;
      if (isLast)
        [backoff, untried] = [Math.min(Math.max(2 * backoff, this.minBackoffMs), this.maxBackoffMs), targets.length];
      log.info(`${name}: ${this.lastError}${isLast ? `; trying again in ${backoff / 1000} s` : ''}`);
      onChange?.(name, fault);
      if (!isLast) continue;
      await sleep(backoff * (1 - this.jitter * Math.random()), undefined, { signal }).catch((error) => {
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
