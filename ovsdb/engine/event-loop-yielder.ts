// Lets a long asynchronous loop give the event loop a turn now and then. Awaiting promises that are already resolved
// gives the event loop no turn, so without this, sockets and timers would starve.

/** How long a loop may run before it has to yield. */
const LONGEST_MS = 20;

/** Resolves in a later turn of the event loop. */
export const nextTask = (): Promise<void> => new Promise((resolve) => setTimeout(resolve));

export class EventLoopYielder {
  /** Resolves when the event loop next runs its timers. While it is set, no timers have run since `#since`. */
  #timer: Promise<void> | undefined;
  #since = 0;

  /** Returns a promise for the caller to await if the event loop has had no turn for `LONGEST_MS`. */
  yieldIfDue(now = performance.now()): Promise<void> | undefined {
    if (this.#timer) return now - this.#since > LONGEST_MS ? this.#timer : undefined;
    this.#since = now;
    this.#timer = nextTask().then(() => {
      this.#timer = undefined;
    });
    return undefined;
  }
}
