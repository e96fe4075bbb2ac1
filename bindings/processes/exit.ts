// Detaching the main thread from its heaps when the process exits normally. Then no other process has to recover this
// one, and the last process removes the file. A worker detaches through recovery/node.ts instead.

import process from 'node:process';
import { isMainThread } from 'node:worker_threads';

const leavers = new Set<() => void>();

/**
 * Marks the exit listener of every copy of the package. Without the mark, two copies would keep moving their listeners
 * behind each other's.
 */
const IS_OURS = Symbol.for('shared-cuckoo:leaves-at-exit');

function leaveAll(): void {
  const listeners = process.listeners('exit');
  // If one of the program's own listeners runs later, it may still use a heap, so stay attached. Other processes then
  // see this one's file locks go, and recover it.
  if (listeners.slice(listeners.indexOf(leaveAll)).every((each) => IS_OURS in each))
    for (const leave of leavers) leave();
}
Object.assign(leaveAll, { [IS_OURS]: true });

function moveToEnd(): void {
  if (leavers.size > 0) process.off('exit', leaveAll).on('exit', leaveAll);
}

/** Keeps `leaveAll` the last exit listener. The move waits for a microtask, since the new listener is not added yet. */
function onNewListener(event: string | symbol, listener: object): void {
  if (event === 'exit' && !(IS_OURS in listener)) queueMicrotask(moveToEnd);
}

/** Has `leave` called when the process exits, and returns a function that cancels that. In a worker it does nothing. */
export function leaveAtExit(leave: () => void): () => void {
  if (!isMainThread) return () => {};
  if (leavers.add(leave).size === 1) process.on('exit', leaveAll).on('newListener', onNewListener);
  return () => {
    if (leavers.delete(leave) && leavers.size === 0) process.off('exit', leaveAll).off('newListener', onNewListener);
  };
}
