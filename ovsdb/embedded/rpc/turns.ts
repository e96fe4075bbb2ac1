// Gives turns, in the order of asking, to transactions that keep having conflicts. During a turn no other transaction
// commits, so the one that has the turn can read, compute and commit undisturbed. A turn ends after a time that its
// transaction has named, so a thread that hangs cannot stop the database. Only fairness depends on turns: a proposal is
// checked in the same way with or without one.

import type { Client } from '../../transactions/operations.js';
import type { WritePath } from './write-path.js';

export interface TurnRequest {
  /** The longest that the turn may last. */
  readonly milliseconds: number;
  /** As for `WritePath.hold`. */
  readonly isWide: boolean;
}

export interface Turn {
  /** Whether the turn has begun and has not ended. */
  readonly isActive: boolean;
  /** Lets other transactions go on, after this turn's own has been submitted. The next turn still waits for `end`. */
  release(): void;
  /** Ends the turn, or gives up waiting for it. It may be called more than once. */
  end(): void;
}

export class Turns {
  readonly #path: WritePath;
  /** The function that begins each turn, in order. The first has been called. */
  readonly #line = new Set<() => void>();

  constructor(path: WritePath) {
    this.#path = path;
  }

  /** `onBegin` is called when the turn begins. */
  request(client: Client, { milliseconds, isWide }: TurnRequest, onBegin: () => void): Turn {
    const line = this.#line;
    let releaseHold: (() => void) | undefined;
    let timer: ReturnType<typeof setTimeout> | undefined;
    const turn = {
      isActive: false,
      release(): void {
        turn.isActive = false;
        clearTimeout(timer);
        releaseHold?.();
        releaseHold = undefined;
      },
      end(): void {
        turn.release();
        const wasFirst = line.values().next().value === begin;
        line.delete(begin);
        if (wasFirst) line.values().next().value?.();
      },
    };
    const begin = (): void => {
      releaseHold = this.#path.hold(client, isWide, () => {
        if (!line.has(begin)) return;
        turn.isActive = true;
        timer = setTimeout(turn.end, milliseconds);
        onBegin();
      });
    };
    if (line.add(begin).size === 1) begin();
    return turn;
  }
}
