// Notices of a worker's death in Node and Bun: its parent learns that it has stopped, and tells the other threads.

import type { BroadcastChannel, Worker } from 'node:worker_threads';
import { Deaths } from './deaths.js';
import type { Notices } from './notices.js';
import { onWorkerEnd } from './worker-end.js';

type Threads = typeof import('node:worker_threads');

/**
 * The name of the broadcast channel, and the key under which a worker inherits its ancestors' host ids. Other versions
 * of the package use the same name.
 */
const KEY = 'shared-cuckoo:threads';
const DEATHS_KEY = 'shared-cuckoo:deaths';
const QUESTION = 'who has died?';
/**
 * Other versions of the package share the notices under this key, so raise its number if `Notices` or `Deaths` changes.
 */
const NOTICES = Symbol.for('shared-cuckoo:notices:1');

/**
 * Returns this thread's notices. There is one object however often the package is evaluated in the thread, or each
 * evaluation would leave its listeners and its channel behind. The object is kept on a built-in module, because a test
 * runner gives each file a `globalThis` and a `process` of its own.
 */
export function nodeNotices(): Notices {
  // An `import` would make bundlers for the browser look for Node's module.
  const threads: Threads & { [NOTICES]?: Notices } = process.getBuiltinModule('node:worker_threads');
  const notices = threads[NOTICES] ?? listen(threads);
  Reflect.defineProperty(threads, NOTICES, { value: notices });
  return notices;
}

/** Whether a worker's own workers stop with it. Before Bun 1.4 they run on. */
function stopsNestedWorkers(bun: string | undefined): boolean {
  if (!bun) return true;
  const [major, minor] = bun.split('.').map(Number);
  return major > 1 || minor >= 4;
}

function listen(threads: Threads): Notices {
  const realProcess = process.getBuiltinModule('node:process');
  const { bun } = realProcess.versions;
  const hostId = threads.threadId + 1;
  const lineage = (threads.getEnvironmentData(KEY) as number[] | undefined) ?? [];
  const ancestors = stopsNestedWorkers(bun) ? lineage.filter((id) => id !== hostId) : [];
  threads.setEnvironmentData(KEY, [hostId, ...ancestors]);

  // Only a worker's parent hears of its death, and the parent need not be attached to its heaps. So it
  // passes the news on: to its future workers, to the threads that listen, and to those that ask later.
  const deaths = new Deaths();
  deaths.record((threads.getEnvironmentData(DEATHS_KEY) as Set<number> | undefined) ?? []);
  threads.setEnvironmentData(DEATHS_KEY, deaths.known);
  let channel: BroadcastChannel | undefined;
  let isParent = false;
  let isFollowing = false;

  function openChannel(): BroadcastChannel {
    if (channel) return channel;
    channel = new threads.BroadcastChannel(KEY);
    channel.onmessage = (event) => {
      const { data } = event as { data: number[] | typeof QUESTION };
      if (data !== QUESTION) deaths.record(data);
      else if (isParent) channel?.postMessage([...deaths.known]);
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
    onWorkerEnd(worker as Worker, bun !== undefined, () => {
      isParent = true;
      deaths.record([threadId + 1]);
      openChannel().postMessage([threadId + 1]);
    });
    return true;
  }

  // Watch workers from the moment of import, because a pool may start them before there is a heap. The diagnostics
  // channel is used because nobody else can unsubscribe us, and it works where `process` is a test runner's copy.
  process
    .getBuiltinModule('node:diagnostics_channel')
    .subscribe('worker_threads', (message) => watch((message as { worker: Worker }).worker));

  /**
   * Also listens for the `worker` event of `process`. It comes a tick after the worker is made, and so covers workers
   * that were started just before the import. Bun announces most workers in no other way.
   */
  function listenForWorkers(): void {
    if (!realProcess.listeners('worker').includes(watch)) realProcess.prependListener('worker', watch);
  }
  listenForWorkers();

  function exiting(): void {
    // If a later `exit` listener may still use the heap, stay attached, and let the parent recover this thread.
    if (realProcess.listeners('exit').at(-1) !== exiting) return;
    for (const listener of deaths.listeners) listener.exiting();
  }

  return {
    hostId,
    ancestors,
    deaths,
    watch,
    whenSure: (then) => void then(),
    follow() {
      listenForWorkers();
      // Detach on exit. A parent that is blocked on this thread cannot hear of its end, and would otherwise time out.
      if (!threads.isMainThread && !realProcess.listeners('exit').includes(exiting)) realProcess.on('exit', exiting);
      if (!isFollowing) openChannel().postMessage(QUESTION);
      isFollowing = true;
    },
  };
}
