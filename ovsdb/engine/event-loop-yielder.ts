// A loop of promises that are ready gives the event loop no turn, so sockets and timers would starve.

const LONGEST_MS = 20;

export const nextTask = (): Promise<void> => new Promise((resolve) => setTimeout(resolve));

export class EventLoopYielder {
  #timer: Promise<void> | undefined;
  #since = 0;

  /** Something to await, if the event loop has had no turn for a while. */
  yieldIfDue(now = performance.now()): Promise<void> | undefined {
    if (this.#timer) return now - this.#since > LONGEST_MS ? this.#timer : undefined;
    this.#since = now;
    this.#timer = nextTask().then(() => {
      this.#timer = undefined;
    });
    return undefined;
  }
}
