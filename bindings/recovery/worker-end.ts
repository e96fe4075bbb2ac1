// Detects, in Node and Bun, the moment at which a Worker's thread has stopped for good.

import type { Worker } from 'node:worker_threads';

/**
 * Calls `then` once, before any listener of the application hears of the end.
 *
 * Node sets `threadId` to -1 after it has joined the thread, and before it emits the `error` of a worker that
 * ran out of memory, or `exit`. An ordinary `error` comes while the thread still runs, with its id intact.
 * Bun makes no such promise for the id, so there only the last event counts.
 */
export function onWorkerEnd(worker: Worker, isBun: boolean, then: () => void): void {
  let hasEnded = false;
  const check = (): void => {
    if (hasEnded || worker.threadId >= 0) return;
    hasEnded = true;
    then();
  };
  if (typeof worker.emit !== 'function') {
    // One of Bun's web workers. Capturing listeners run first.
    (worker as unknown as EventTarget).addEventListener('close', check, true);
    return;
  }
  // Wrap `emit` instead of adding a listener. The application can remove listeners, or put one in front that throws,
  // and a listener for `error` would keep an unhandled error from being thrown.
  const ownEmit = Object.hasOwn(worker, 'emit') ? worker.emit : undefined;
  function emit(this: Worker, ...args: unknown[]): boolean {
    if (!isBun || args[0] === 'exit') check();
    // The inherited method is looked up each time, because `domain` and tracing agents replace it.
    return Reflect.apply(ownEmit ?? Object.getPrototypeOf(worker).emit, this, args);
  }
  Reflect.defineProperty(worker, 'emit', { value: emit, writable: true, configurable: true });
  // The listener is a fallback, in case the application replaces `emit` as well.
  worker.prependListener('exit', check);
}
