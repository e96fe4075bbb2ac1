// The timers for the library's own work. They stay real under a test runner's fake timers, where a timer that sets
// itself again would make `runAllTimers` endless, and a timer that nobody advances would hang a wait.

type Timers = 'setTimeout' | 'setInterval' | 'clearInterval' | 'setImmediate';

const atImport: Partial<Pick<typeof globalThis, Timers>> = {
  setTimeout: globalThis.setTimeout,
  setInterval: globalThis.setInterval,
  clearInterval: globalThis.clearInterval,
  setImmediate: globalThis.setImmediate,
};

/** Whether a timer function or `performance` is a fake. Vitest, Jest and Sinon give theirs a `clock` property. */
export const isFake = (facility: object): boolean => 'clock' in facility;

/** The real timer function, or `undefined` if the runtime lacks it, or it was fake at import and is fake now. */
function real<Name extends Timers>(name: Name): (typeof globalThis)[Name] | undefined {
  return [atImport[name], globalThis[name]].find((timer) => timer && !isFake(timer)) as never;
}

/** The real `performance.now()`, for timeouts. A fake clock stands still, so a wait would never time out by it. */
export const realTime: () => number = isFake(performance) ? () => performance.now() : performance.now.bind(performance);

export function delay(milliseconds: number): Promise<'timed-out'> {
  return new Promise((resolve) => (real('setTimeout') ?? setTimeout)(resolve, milliseconds, 'timed-out'));
}

/** Whether this is Cloudflare's workerd, which refuses timers outside a request and drops those of a finished one. */
export const isWorkerd = (): boolean => globalThis.navigator?.userAgent === 'Cloudflare-Workers';

/**
 * Sets a timer that does not keep the process alive. Returns false, having done nothing, if no real timer can be set.
 */
export function idleTimeout(milliseconds: number, callback: () => void): boolean {
  try {
    const timer = real('setTimeout')?.(callback, milliseconds);
    if (timer?.unref) timer.unref();
    else if (timer) (globalThis as { Deno?: { unrefTimer(id: unknown): void } }).Deno?.unrefTimer(timer);
    return timer !== undefined;
  } catch (error) {
    // workerd's refusal of a timer outside a request is a plain `Error`, with no code to test.
    if (!isWorkerd()) throw error;
    return false;
  }
}

/** Awaits `wait`, and keeps the process alive meanwhile, which a pending `Atomics.waitAsync` does not do. */
export async function keepingAlive<T>(wait: T | Promise<T>): Promise<T> {
  // Both functions are fetched now, because fakes may have been installed by the time that the wait ends.
  const [timer, clear] = [real('setInterval')?.(() => {}, 60_000), real('clearInterval')];
  try {
    return await wait;
  } finally {
    clear?.(timer);
  }
}

/** Resolves once the event loop has had a turn, and so has run the timers and I/O that were due. */
export function nextTurn(): Promise<unknown> {
  const immediately = typeof setImmediate === 'function' && real('setImmediate');
  if (immediately) return new Promise((resolve) => immediately(resolve));
  if (typeof MessageChannel !== 'function') return delay(0);
  // A message is used instead of a timer, because a hidden tab runs timers only once a second.
  const { port1, port2 } = new MessageChannel();
  return new Promise((resolve) => {
    port1.onmessage = () => resolve(port1.close());
    port2.postMessage(0);
  });
}
