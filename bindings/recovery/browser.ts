// Notices of a worker's death in browsers. Each worker holds a Web Lock for life, which the browser releases once the
// worker has stopped. Until a worker has its lock, others check its heartbeat instead; see heartbeat.ts.

import type { Core } from '../core/core.js';
import { reportFailure } from '../core/scheduling/background.js';
import { delay } from '../core/scheduling/timers.js';
import { listThreads, type ThreadRecord } from '../core/threads/threads.js';
import { Deaths } from './deaths.js';
import { losesHeartbeat, startHeartbeat } from './heartbeat.js';
import type { Notices } from './notices.js';

const FIRST_RETRY_MS = 5;
const LAST_RETRY_MS = 2000;

const lockName = (hostId: number): string => `shared-cuckoo:thread:${hostId}`;

/**
 * A browser that denies the page storage refuses every use of locks with a `DOMException`, and then only the heartbeat
 * is left. Any other error is reported.
 */
function ignoreRefusal(error: unknown): void {
  if (!(error instanceof DOMException)) reportFailure(ignoreRefusal, 'following other threads', error);
}

export function browserNotices(): Notices {
  const { locks } = navigator;
  const deaths = new Deaths();
  // A page takes no lock and has no host id: it outlives its workers, and a lock would keep it out of the back-forward
  // cache.
  const hostId = typeof document === 'undefined' ? crypto.getRandomValues(new Uint32Array(1))[0] || 1 : 0;
  let isHeld = false;
  const granted = new Promise<void>((resolve) => {
    const hold = (): Promise<never> => {
      isHeld = true;
      resolve();
      return new Promise(() => {});
    };
    if (hostId) locks.request(lockName(hostId), hold).catch(ignoreRefusal);
  });
  /** The host ids that need no further arrangement: 0, this thread's, and those whose locks it has requested. */
  const followed = new Set<number>([0, hostId]);
  /** For each heap, the ids of the threads whose heartbeat is being checked. */
  const beingChecked = new WeakMap<Core, Set<number>>();

  const unfollowed = (core: Core): ThreadRecord[] =>
    core.detached ? [] : listThreads(core).filter((thread) => !followed.has(thread.hostId));

  /**
   * Requests the lock of the thread with this host id, and records its death once the lock is granted. Call this only
   * if that thread is known to have had the lock, or getting it would prove nothing.
   */
  function followByLock(id: number): void {
    followed.add(id);
    const stopped = (): void => {
      followed.delete(id);
      deaths.record([id]);
    };
    locks.request(lockName(id), { mode: 'shared' }, stopped).catch(ignoreRefusal);
  }

  /**
   * Polls the browser for the locks of threads that are not followed yet. A worker that has gone straight into a long
   * computation may have been granted its lock, but cannot run the callback that would say so.
   */
  async function lookForLocks(core: Core): Promise<void> {
    for (let retry = FIRST_RETRY_MS; retry <= 2 * LAST_RETRY_MS && unfollowed(core).length > 0; retry *= 2) {
      const { held = [] } = await locks.query();
      for (const { hostId: id } of unfollowed(core)) {
        if (held.some(({ name, mode }) => name === lockName(id) && mode === 'exclusive')) followByLock(id);
      }
      await delay(retry);
    }
  }

  /** Checks the thread's heartbeat until it is followed by its lock, has left, or is found dead. */
  async function checkHeartbeat(core: Core, thread: ThreadRecord): Promise<void> {
    const ids = beingChecked.get(core) ?? new Set();
    if (ids.has(thread.id)) return;
    beingChecked.set(core, ids.add(thread.id));
    const isDead = await losesHeartbeat(core, thread.id, () => unfollowed(core).some(({ id }) => id === thread.id));
    ids.delete(thread.id);
    if (isDead) deaths.record([thread.hostId]);
  }

  return {
    hostId,
    ancestors: [],
    deaths,
    whenSure(then, core) {
      if (isHeld) return void then();
      if (!hostId) return undefined;
      const stopHeartbeat = startHeartbeat(core);
      void granted.then(() => {
        then();
        if (!core.detached) stopHeartbeat?.();
      });
      return stopHeartbeat;
    },
    follow(core) {
      for (const thread of unfollowed(core)) {
        if (thread.isTracked) followByLock(thread.hostId);
        else void checkHeartbeat(core, thread);
      }
      lookForLocks(core).catch(ignoreRefusal);
    },
    watch: (worker) => Object.prototype.toString.call(worker) === '[object Worker]',
  };
}
