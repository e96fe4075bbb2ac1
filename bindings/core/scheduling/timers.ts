// The timers of the library's own work. They are real also under a test runner's fake timers, where one that
// sets itself again would make `runAllTimers` endless, and one that nobody advances would hang a wait.

type Timers = 'setTimeout' | 'setInterval' | 'clearInterval' | 'setImmediate';

const atImport: Partial<Pick<typeof globalThis, Timers>> = {
  setTimeout: globalThis.setTimeout,
  setInterval: globalThis.setInterval,
  clearInterval: globalThis.clearInterval,
  setImmediate: globalThis.setImmediate,
};

/** Vitest, Jest and Sinon give each of their fakes a `clock`. */
export const isFake = (facility: object): boolean => 'clock' in facility;

/** Undefined if the runtime lacks it, or it was fake when the package was imported and is fake now. */
function real<Name extends Timers>(name: Name): (typeof globalThis)[Name] | undefined {
  return [atImport[name], globalThis[name]].find((timer) => timer && !isFake(timer)) as never;
}

/** `performance.now()`, for waits. A fake clock stands still, and a wait for a lock would never end by it. */
export const realTime: () => number = isFake(performance) ? () => performance.now() : performance.now.bind(performance);

export function delay(milliseconds: number): Promise<'timed-out'> {
  return new Promise((resolve) => (real('setTimeout') ?? setTimeout)(resolve, milliseconds, 'timed-out'));
}

/** workerd refuses timers outside a request, and drops those of a request that has ended. */
export const isWorkerd = (): boolean => globalThis.navigator?.userAgent === 'Cloudflare-Workers';

/** Sets a timer that keeps no process alive. False, having done nothing, where there is no real one. */
export function idleTimeout(milliseconds: number, callback: () => void): boolean {
  try {
    const timer = real('setTimeout')?.(callback, milliseconds);
    if (timer?.unref) timer.unref();
    else if (timer) (globalThis as { Deno?: { unrefTimer(id: unknown): void } }).Deno?.unrefTimer(timer);
    return timer !== undefined;
  } catch (error) {
    if (!isWorkerd()) throw error;
    return false;
  }
}

/** A pending `waitAsync` alone would not keep the process alive. */
export async function keepingAlive<T>(wait: T | Promise<T>): Promise<T> {
  // Both now: fakes may have been installed by the time that the wait ends.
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
  // Not a timer: a hidden tab runs one of those a second.
  const { port1, port2 } = new MessageChannel();
  return new Promise((resolve) => {
    port1.onmessage = () => resolve(port1.close());
    port2.postMessage(0);
  });
}
