// Tells a peer that has frozen or gone from one that is only slow. A peer that is silent for one interval is sent an
// `echo`. It is dropped if, for another interval, it neither sends anything nor takes output that was waiting for it.

import type { Socket } from 'node:net';
import { type Delivery, prepareDelivery, progressBetween, sampleDelivery } from './delivery.js';
import type { Target } from './target.js';

/** The longest delay that `setTimeout` accepts. It would treat a longer one as 1 ms. */
const MAX_TIMER_MS = 2 ** 31 - 1;
/**
 * What a peer reads from its own system's buffer cannot be seen from here. So a peer that has taken output slowly is
 * given the time to read this many bytes at that rate, but at most `MOST_GRACE_INTERVALS`.
 */
const UNSEEN_BYTES = 2 ** 19;
const MOST_GRACE_INTERVALS = 8;

/** The default interval of inactivity probes on TCP and TLS. */
const PROBE_MS = 5000;
const MIN_PROBE_MS = 1000;

/**
 * The interval of inactivity probes for a target, in milliseconds, or 0 for no probes. A Unix socket has none by
 * default. A positive interval is raised to at least `MIN_PROBE_MS`.
 */
export const probeIntervalFor = ({ transport }: Target, milliseconds = transport === 'unix' ? 0 : PROBE_MS): number =>
  milliseconds > 0 ? Math.max(milliseconds, MIN_PROBE_MS) : 0;

export interface ProbedConnection {
  /** True while the peer cannot answer, or its answer cannot be seen, because of work on this side. */
  readonly isHoldingPeerUp: boolean;
  sendProbe(): void;
  drop(fault: Error): void;
}

export class InactivityProbe {
  readonly #socket: Socket;
  readonly #connection: ProbedConnection;
  #intervalMs = 0;
  #timer: NodeJS.Timeout | undefined;
  /**
   * The socket's `bytesRead` at the last activity. It also rises while the socket is paused, until its buffer is full.
   */
  #bytesRead = 0;
  /** Set once the probe has been sent: the state of the output at the last check. */
  #delivery: Delivery | undefined;
  /** The connection's `isHoldingPeerUp` at the last check. */
  #isHeldUp = false;
  /** For how many more intervals the peer may show no sign of life. */
  #intervalsLeft = 0;

  constructor(socket: Socket, connection: ProbedConnection) {
    this.#socket = socket;
    this.#connection = connection;
  }

  /** 0 turns probes off. */
  set intervalMs(milliseconds: number) {
    if (milliseconds === this.#intervalMs) return;
    this.#intervalMs = milliseconds;
    clearTimeout(this.#timer);
    // After a long task on this thread, timers run before sockets are read, so the peer's input may be waiting unread.
    // The check is therefore put off until the sockets have been polled.
    const onTimer = (): unknown => setImmediate((bytesRead) => this.#check(bytesRead), this.#bytesRead);
    this.#timer = milliseconds > 0 ? setTimeout(onTimer, Math.min(milliseconds, MAX_TIMER_MS)) : undefined;
    if (this.#timer) prepareDelivery();
  }

  /** Call this when the peer has sent something. */
  onInput(): void {
    if (!this.#timer) return;
    this.#bytesRead = this.#socket.bytesRead;
    this.#delivery = undefined;
    this.#timer.refresh();
  }

  /** `bytesRead` is the count at the last activity before the timer fired. */
  #check(bytesRead: number): void {
    const socket = this.#socket;
    if (!this.#timer) return;
    if (socket.bytesRead !== bytesRead) return void this.onInput();
    this.#timer.refresh();
    const [before, wasHeldUp] = [this.#delivery, this.#isHeldUp];
    this.#isHeldUp = this.#connection.isHoldingPeerUp;
    this.#delivery = sampleDelivery(socket);
    if (!before) {
      this.#intervalsLeft = 1;
      return void this.#connection.sendProbe();
    }
    const progress = progressBetween(before, this.#delivery);
    const wasWaiting = before.some(({ isWaiting }) => isWaiting);
    if (progress > 0) this.#intervalsLeft = Math.min(Math.ceil(UNSEEN_BYTES / progress), MOST_GRACE_INTERVALS);
    else if (!wasWaiting && (wasHeldUp || this.#isHeldUp)) this.#intervalsLeft = 1;
    else if (--this.#intervalsLeft <= 0) {
      this.#connection.drop(new Error(`no response to an inactivity probe after ${this.#intervalMs / 1000} s`));
    }
  }
}
