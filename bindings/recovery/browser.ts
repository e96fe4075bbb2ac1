// Browsers: each worker holds a Web Lock for life, which the browser releases once it has stopped.

import type { ThreadRecord } from '../core/threads.js';
import type { Listener, Notices } from './notices.js';

const FIRST_RETRY_MS = 5;
const LAST_RETRY_MS = 2000;

const lockName = (hostId: number): string => `shared-cuckoo:thread:${hostId}`;

/**
 * Chromium sends a request for a lock only once the worker is back in its event loop, which it never
 * is if its first message starts the very computation that it will be killed for. So messages that
 * come before the lock are delivered after it, in order.
 */
function deferMessagesUntil(settled: Promise<unknown>): void {
  const early: MessageEvent[] = [];
  let isDeferring = true;
  const defer = (event: MessageEvent): void => {
    // One that is not trusted is being delivered, by this or by another copy of the package.
    if (!isDeferring || !event.isTrusted) return;
    event.stopImmediatePropagation();
    early.push(event);
  };
  addEventListener('message', defer, true);
  // A task for each, as real messages have, and with no timer's delay, so that the queue catches up.
  const { port1, port2 } = new MessageChannel();
  port1.onmessage = () => {
    const event = early.shift();
    isDeferring = early.length > 0;
    if (isDeferring) port2.postMessage(0);
    else port1.close();
    if (event) dispatchEvent(new MessageEvent('message', { data: event.data, ports: [...event.ports] }));
  };
  settled.then(() => port2.postMessage(0));
}

export function browserNotices(listener: Listener): Notices {
  const { locks } = navigator;
  // A page outlives its workers, and a lock would keep it out of the back-forward cache.
  const hostId = typeof document === 'undefined' ? crypto.getRandomValues(new Uint32Array(1))[0] || 1 : 0;
  let isHeld = false;
  const settled = new Promise<unknown>((resolve) => {
    const hold = (): Promise<never> => {
      isHeld = true;
      resolve(undefined);
      return new Promise(() => {});
    };
    if (hostId) locks.request(lockName(hostId), hold).catch(resolve);
  });
  if ('DedicatedWorkerGlobalScope' in globalThis && crossOriginIsolated) deferMessagesUntil(settled);
  const followed = new Set<number>([0, hostId]);

  /** Getting the lock proves a death only if its thread is known to have had it first. */
  function queueBehind(id: number): void {
    followed.add(id);
    locks.request(lockName(id), { mode: 'shared' }, () => {
      followed.delete(id);
      listener.stopped([id]);
    });
  }

  async function follow(threads: () => ThreadRecord[], retry: number): Promise<void> {
    const strangers = (): ThreadRecord[] => threads().filter((thread) => !followed.has(thread.hostId));
    for (const thread of strangers()) if (thread.vouched) queueBehind(thread.hostId);
    if (strangers().length === 0) return;
    // A worker that has gone straight into a long computation has the lock, but cannot say so.
    const { held = [] } = await locks.query();
    for (const { hostId: id } of strangers()) {
      if (held.some(({ name, mode }) => name === lockName(id) && mode === 'exclusive')) queueBehind(id);
    }
    if (retry <= LAST_RETRY_MS && strangers().length > 0) setTimeout(follow, retry, threads, 2 * retry);
  }

  return {
    hostId,
    ancestors: [],
    whenSure: (then) => (isHeld ? then() : void settled.then(() => isHeld && then())),
    follow: (threads) => void follow(threads, FIRST_RETRY_MS),
    watch: (worker) => worker instanceof Worker,
  };
}
