// Lets any number of requests wait on one `AbortSignal`. Node warns of a leak if a signal has more than ten listeners.

const listenersOf = new WeakMap<AbortSignal, Set<() => void>>();

function onAbort(this: AbortSignal): void {
  for (const listener of [...(listenersOf.get(this) ?? [])]) listener();
}

/** Calls `listener` if the signal aborts, unless the returned function has been called by then. */
export function listenForAbort(signal: AbortSignal | undefined, listener: () => void): () => void {
  if (!signal) return () => {};
  const listeners = listenersOf.get(signal) ?? new Set();
  listenersOf.set(signal, listeners.add(listener));
  if (listeners.size === 1) signal.addEventListener('abort', onAbort);
  return () => {
    if (listeners.delete(listener) && listeners.size === 0) signal.removeEventListener('abort', onAbort);
  };
}
