// Keeps one server's writes from being starved by another's.
//
// The server that has just appended is the first to know the new head, so it could win every race to append. A server
// that keeps having conflicts therefore asks for write priority (see appender.ts). The other servers then start no
// batch until that server's entry arrives or the requested time is up. Only fairness depends on this, not correctness.

import type { Engine } from '../engine/engine.js';

/** Holds this server's batches back while another server has write priority. */
export class WritePriority {
  readonly #engine: Engine;
  readonly #sid: string;
  /** The other server that has write priority, if any, and the function that lets this server's batches go on. */
  #holder: { sid: string; end: () => void } | undefined;

  constructor(engine: Engine, sid: string) {
    this.#engine = engine;
    this.#sid = sid;
  }

  /** Handles a request for write priority, whose value is "SID MILLISECONDS". It replaces any earlier request. */
  onRequest(value: Buffer): void {
    const [sid, milliseconds] = value.toString().split(' ');
    this.end();
    if (sid === this.#sid) return;
    const timer = setTimeout(() => this.end(), Number(milliseconds));
    const resume = this.#engine.holdBatches();
    const end = (): void => {
      clearTimeout(timer);
      resume();
    };
    this.#holder = { sid, end };
  }

  /** Handles an entry from the server `sid`, which ends the write priority if `sid` has it. */
  onEntry(sid: string): void {
    if (this.#holder?.sid === sid) this.end();
  }

  /** Lets this server's batches go on. */
  end(): void {
    this.#holder?.end();
    this.#holder = undefined;
  }
}
