// The server that has just appended knows the head first, and could win for ever. So a loser may ask for write
// priority, and the others then hold back until its entry has come, or its time is up. Safety does not rest on this.

import type { Engine } from '../engine/engine.js';

export class WritePriority {
  readonly #engine: Engine;
  readonly #sid: string;
  #holder: { sid: string; end: () => void } | undefined;

  constructor(engine: Engine, sid: string) {
    this.#engine = engine;
    this.#sid = sid;
  }

  /** The latest request counts. */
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

  onEntry(sid: string): void {
    if (this.#holder?.sid === sid) this.end();
  }

  end(): void {
    this.#holder?.end();
    this.#holder = undefined;
  }
}
