// The `fallback` option of `openHeap`: an ordinary heap, private to this process, where processes cannot share one.

import { getEnvironmentData, setEnvironmentData } from 'node:worker_threads';
import { Layout } from '../../assembly/abi.js';
import { show } from '../errors/arguments.js';
import { warn } from '../errors/warn.js';
import type { HeapHandle } from '../heap/handle.js';
import { SharedHeap, shared } from '../heap/heap.js';
import type { Request } from './open.js';
import { type Agreed, checkAgreement } from './options.js';

interface Own {
  handle: HeapHandle;
  agreed: Agreed;
}

/**
 * The key of a fallback heap in the environment data. Workers inherit that data, so those that start later find the
 * same heap by its name.
 */
const keyOf = (path: string): string => `shared-cuckoo:fallback:${Layout.Version}:${path}`;
const ownHeapAt = (path: string): Own | undefined => getEnvironmentData(keyOf(path)) as Own | undefined;

export function openOwnHeap({ name, path, options, settings }: Request, reason: Error): SharedHeap {
  const own = ownHeapAt(path);
  if (own) {
    checkAgreement(name, options, own.agreed);
    return SharedHeap.attach(own.handle);
  }
  const { maxBytes, maxThreads, lockTimeout } = settings;
  const heap = SharedHeap.create(settings);
  const created: Own = {
    handle: heap.handle,
    agreed: { maxBytes, maxThreads, lockTimeout, keep: options.keep ?? false },
  };
  setEnvironmentData(keyOf(path), created as never);
  warn(`the heap ${show(name)} is this process's own. ${reason.message.replace(/ With the option fallback.*/, '')}`);
  return heap;
}

/**
 * Forgets the fallback heap at `path`, unless this thread is attached to it; other threads' use is not known here.
 * Returns `undefined` if there is no such heap.
 */
export function removeOwnHeap(path: string): 'removed' | 'in use' | undefined {
  const own = ownHeapAt(path);
  if (!own) return undefined;
  if (shared.has(own.handle.id)) return 'in use';
  setEnvironmentData(keyOf(path), undefined as never);
  return 'removed';
}
