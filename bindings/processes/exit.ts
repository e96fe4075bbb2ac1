// Leaving heaps when the process exits normally, so that no other process has to recover this one, and the last
// removes the file. A worker leaves through recovery/node.ts.

import process from 'node:process';
import { isMainThread } from 'node:worker_threads';

const leavers = new Set<() => void>();

function leaveAll(): void {
  // A later listener may still use a heap. Then the kernel's notice does the work.
  if (process.listeners('exit').at(-1) === leaveAll) for (const leave of leavers) leave();
}

function moveToEnd(): void {
  if (leavers.size > 0) process.off('exit', leaveAll).on('exit', leaveAll);
}

function onNewListener(event: string | symbol, listener: unknown): void {
  if (event === 'exit' && listener !== leaveAll) queueMicrotask(moveToEnd);
}

/** Returns what cancels it. */
export function leaveAtExit(leave: () => void): () => void {
  if (!isMainThread) return () => {};
  if (leavers.add(leave).size === 1) process.on('exit', leaveAll).on('newListener', onNewListener);
  return () => {
    if (leavers.delete(leave) && leavers.size === 0) process.off('exit', leaveAll).off('newListener', onNewListener);
  };
}
