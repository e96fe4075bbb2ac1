// Loading a key once for all threads. One thread's requests for a key share a load group (load-group.ts). The group
// that gets the key's claim runs its load (load.ts), and the groups of other threads wait for a write to the key.

import type { Plain } from '../codec/field.js';
import type { CacheTable } from '../core/cache/cache.js';
import { KeyClaims } from '../core/cache/claims.js';
import type { OpenObjects } from '../core/objects/objects.js';
import { show } from '../errors/arguments.js';
import { HeapError } from '../errors/heap-error.js';
import { LoadGroup, type LoadGroups } from './load-group.js';
import { MAX_TIMER_MS } from './options.js';
import { type LoadSpec, Request } from './request.js';

/** This thread's load groups in each heap. They are shared by all `SharedCache` objects that the thread has opened. */
const groupsOf = new WeakMap<OpenObjects, LoadGroups>();

export interface FetchSettings {
  isForced: boolean;
  signal: AbortSignal | undefined;
  timeout: number | undefined;
}

export class Loader {
  readonly #objects: OpenObjects;
  readonly #cache: CacheTable;
  readonly #groups: LoadGroups;

  constructor(objects: OpenObjects, cache: CacheTable) {
    this.#objects = objects;
    this.#cache = cache;
    this.#groups = groupsOf.get(objects) ?? new Map();
    groupsOf.set(objects, this.#groups);
  }

  /** Starts a background load of a stale key, unless a load is under way or the last one failed too recently. */
  refresh(key: Plain, spec: LoadSpec, onError: (error: unknown) => void): void {
    const claims = new KeyClaims(this.#objects, this.#cache, key);
    if (!claims.needsRefresh()) return;
    LoadGroup.join(this.#groups, new Request(claims, spec, 'refresh', { resolve() {}, reject: onError }));
  }

  /** Waits for a load of the key, and starts one if need be. The signal and the timeout end only this call's wait. */
  async fetch(key: Plain, spec: LoadSpec, { isForced, signal, timeout }: FetchSettings): Promise<Plain | undefined> {
    const claims = new KeyClaims(this.#objects, this.#cache, key);
    let timer: ReturnType<typeof setTimeout> | undefined;
    let abort = (): void => {};
    try {
      return await new Promise((resolve, reject) => {
        const request = new Request(claims, spec, isForced ? 'forced' : 'miss', { resolve, reject });
        abort = () => request.reject(signal?.reason);
        signal?.addEventListener('abort', abort);
        if (timeout !== undefined && timeout <= MAX_TIMER_MS) {
          const message = `${this.#cache.handle.label}: the key ${show(key)} was not loaded within ${timeout} ms.`;
          timer = setTimeout(() => request.reject(new HeapError('ERR_LOCK_TIMEOUT', message)), timeout);
        }
        LoadGroup.join(this.#groups, request);
      });
    } finally {
      clearTimeout(timer);
      signal?.removeEventListener('abort', abort);
    }
  }
}
