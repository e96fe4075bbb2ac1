// Logs whatever keeps a server's clients waiting for long, with its cause if that is known.

import type { Logger } from '../../bindings/diagnostics/index.js';
import { STALL_MS } from '../engine/engine.js';

/** How often the event loop is checked. */
const TICK_MS = 250;

export class StallLog {
  readonly #log: Logger;
  readonly #timer = setInterval(() => this.#check(), TICK_MS).unref();
  #checkedAt = performance.now();
  #usage = process.cpuUsage();
  /** True if a stall has been reported since the last check, which then has nothing to add. */
  #isExplained = false;

  constructor(log: Logger) {
    this.#log = log;
  }

  report(cause: string, milliseconds: number): void {
    this.#isExplained = true;
    this.#log.warn(`a stall of ${Math.round(milliseconds)} ms: ${cause}`);
  }

  #check(): void {
    const [now, usage] = [performance.now(), process.cpuUsage()];
    const lateMs = now - this.#checkedAt - TICK_MS;
    const busyMs = Math.round((usage.user + usage.system - this.#usage.user - this.#usage.system) / 1000);
    if (lateMs > STALL_MS && !this.#isExplained) {
      const cause =
        busyMs > lateMs / 2
          ? 'the thread was busy outside any request, as in garbage collection'
          : 'the process was stopped, or was waiting for a processor, for memory or for the disk';
      this.report(`${cause} (${busyMs} ms of processor time)`, lateMs);
    }
    [this.#checkedAt, this.#usage, this.#isExplained] = [now, usage, false];
  }

  close(): void {
    clearInterval(this.#timer);
  }
}
