// Node and Bun: a Worker's `exit` event comes after its thread, and all that it started, have stopped.

import type { BroadcastChannel, Worker } from 'node:worker_threads';
import type { Listener, Notices } from './notices.js';

/** The name of a channel, and the key of the data that workers inherit. Other versions use it too. */
const KEY = 'shared-cuckoo:threads';
const DEATHS_KEY = 'shared-cuckoo:deaths';
const QUESTION = 'who has died?';

export function nodeNotices(listener: Listener): Notices {
  // Not imported, so that bundlers for the browser see nothing of Node's.
  const threads = process.getBuiltinModule('node:worker_threads');
  const realProcess = process.getBuiltinModule('node:process');
  const hostId = threads.threadId + 1;
  const lineage = (threads.getEnvironmentData(KEY) as number[] | undefined) ?? [];
  const ancestors = lineage.filter((id) => id !== hostId);
  threads.setEnvironmentData(KEY, [hostId, ...ancestors]);

  // Only a worker's parent hears of its death, and the parent need not be attached to its heaps. So it
  // passes the news on: to its future workers, to the threads that listen, and to those that ask later.
  listener.stopped((threads.getEnvironmentData(DEATHS_KEY) as Set<number> | undefined) ?? []);
  threads.setEnvironmentData(DEATHS_KEY, listener.deaths as Set<number>);
  let channel: BroadcastChannel | undefined;
  let isParent = false;
  let isFollowing = false;

  function openChannel(): BroadcastChannel {
    if (channel) return channel;
    channel = new threads.BroadcastChannel(KEY);
    channel.onmessage = (event) => {
      const { data } = event as { data: number[] | typeof QUESTION };
      if (data !== QUESTION) listener.stopped(data);
      else if (isParent) channel?.postMessage([...listener.deaths]);
    };
    channel.unref();
    return channel;
  }

  const watched = new WeakSet<object>();

  function watch(worker: object): boolean {
    const { threadId } = worker as Worker;
    if (typeof threadId !== 'number') return false;
    if (watched.has(worker) || threadId < 0) return true;
    watched.add(worker);
    const stopped = (): void => {
      isParent = true;
      listener.stopped([threadId + 1]);
      openChannel().postMessage([threadId + 1]);
    };
    // First, so that the user's own listeners find the heap recovered. Bun's web workers have `close`.
    if ('prependOnceListener' in worker) (worker as Worker).prependOnceListener('exit', stopped);
    else (worker as EventTarget).addEventListener('close', stopped);
    return true;
  }

  // From the moment of import, because a pool may start its workers before there is a heap.
  realProcess.on('worker', watch);

  function exiting(): void {
    // A later listener may still use the heap; then this is left to the parent.
    if (realProcess.listeners('exit').at(-1) === exiting) listener.exiting();
  }

  return {
    hostId,
    ancestors,
    watch,
    whenSure: (then) => then(),
    follow() {
      if (isFollowing) return;
      isFollowing = true;
      openChannel().postMessage(QUESTION);
      // Spares a parent that is blocked on this thread, and so cannot hear of its end, a timeout.
      if (!threads.isMainThread) realProcess.on('exit', exiting);
    },
  };
}
