// The iterator behind a cache's `watch`.

import { LookupFlag } from '../../assembly/cache/abi.js';
import type { Plain } from '../codec/field.js';
import type { CacheTable } from '../core/cache/cache.js';
import { Watcher } from '../core/map/watch.js';
import type { WriteWait } from '../core/map/write-wait.js';
import { MAX_TIMER_MS } from './options.js';

/**
 * A map's watcher with a timer added. A write or an eviction wakes watchers, but nothing is written at the moment when
 * an entry expires, so the watcher has to wake itself then.
 */
export class CacheWatcher<T> extends Watcher<T> {
  readonly #cache: CacheTable;
  /** The milliseconds that the value had left when it was last read. */
  #remaining = Number.POSITIVE_INFINITY;

  constructor(cache: CacheTable, key: Plain, signal: AbortSignal | undefined) {
    super(cache.table, key, signal);
    this.#cache = cache;
  }

  protected override read(key: Plain): Plain | undefined {
    const plain = this.#cache.read(key, LookupFlag.Only);
    this.#remaining = plain === undefined ? Number.POSITIVE_INFINITY : this.#cache.remaining;
    return plain;
  }

  protected override async sleep(wait: WriteWait): Promise<void> {
    const expires = this.#remaining < Number.POSITIVE_INFINITY;
    const timer = expires ? setTimeout(wait.end, Math.min(Math.ceil(this.#remaining), MAX_TIMER_MS)) : undefined;
    await super.sleep(wait);
    clearTimeout(timer);
  }
}
