// Leaving heaps when the process exits normally, so that no other process has to recover this one, and the last
// removes the file. A worker leaves through recovery/node.ts.

import process from 'node:process';
import { isMainThread } from 'node:worker_threads';

const leavers = new Set<() => void>();

/** Marks the listener of every copy of the package, or two copies would keep moving behind each other. */
const IS_OURS = Symbol.for('shared-cuckoo:leaves-at-exit');

function leaveAll(): void {
  const listeners = process.listeners('exit');
  // A later listener of the program's may still use a heap. Then the kernel's notice does the work.
  if (listeners.slice(listeners.indexOf(leaveAll)).every((each) => IS_OURS in each))
    for (const leave of leavers) leave();
}
Object.assign(leaveAll, { [IS_OURS]: true });

function moveToEnd(): void {
  if (leavers.size > 0) process.off('exit', leaveAll).on('exit', leaveAll);
}

function onNewListener(event: string | symbol, listener: object): void {
  if (event === 'exit' && !(IS_OURS in listener)) queueMicrotask(moveToEnd);
}

/** Returns what cancels it. */
export function leaveAtExit(leave: () => void): () => void {
  if (!isMainThread) return () => {};
  if (leavers.add(leave).size === 1) process.on('exit', leaveAll).on('newListener', onNewListener);
  return () => {
    if (leavers.delete(leave) && leavers.size === 0) process.off('exit', leaveAll).off('newListener', onNewListener);
  };
}
