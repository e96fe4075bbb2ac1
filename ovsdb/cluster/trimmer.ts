// Trims the log in etcd: stores a new image while commits go on, and then deletes the entries before that image.

import type { Engine } from '../engine/engine.js';
import { RECEIPT_MS } from './appender.js';
import type { Follower } from './follower.js';
import { installImage, uploadImage } from './images.js';
import type { Keyspace } from './keyspace.js';
import { between, get, hasValue, type Image, remove, under, valuesOf } from './layout.js';

/** A trim is due once the log since the last image is as large as that image, and has at least this many bytes. */
const LEAST_LOG_BYTES = 2 ** 20;
/** An automatic trim keeps this many entries, so that a server that is a little behind need not load the image. */
const KEPT_ENTRIES = 32;
/** After an automatic trim that fails, the next starts at least this long after the failed trim started. */
const RETRY_MS = 10_000;
/** The most entries that one request deletes. etcd applies no commit while it deletes. */
const ENTRIES_AT_ONCE = 500;
/** The most receipts that one trim deletes. By default, etcd allows 128 operations in a transaction. */
const RECEIPTS_AT_ONCE = 100;

export class Trimmer {
  readonly #keyspace: Keyspace;
  readonly #engine: Engine;
  readonly #follower: Follower;
  readonly #threads: number;
  /** The trim that is under way, if any. This promise never rejects. */
  #running: Promise<unknown> | undefined;
  #retryAt = 0;
  /** How many trims have deleted their entries. */
  count = 0;

  constructor(keyspace: Keyspace, engine: Engine, follower: Follower, threads: number) {
    this.#keyspace = keyspace;
    this.#engine = engine;
    this.#follower = follower;
    this.#threads = threads;
  }

  /** Trims if the log has grown enough. The leader calls this after each heartbeat. */
  async trimIfDue(): Promise<void> {
    const { logBytes, image } = this.#follower;
    if (this.#running || performance.now() < this.#retryAt || logBytes < Math.max(LEAST_LOG_BYTES, image?.bytes ?? 0))
      return;
    this.#retryAt = performance.now() + RETRY_MS;
    await this.trim(KEPT_ENTRIES);
    this.#retryAt = 0;
  }

  /** Waits for any trim that is under way, and then trims all but the last `keptEntries` entries. */
  async trim(keptEntries = 0): Promise<void> {
    while (this.#running) await this.#running;
    // If another server installs an image first, try once more: its image may be older, or may have kept more entries.
    const trimming = this.#trim(keptEntries)
      .then((isDone) => isDone || this.#trim(keptEntries))
      .finally(() => {
        this.#running = undefined;
      });
    // The caller gets any error from the `await` below. Those who wait on `#running` only need to know of the end.
    this.#running = trimming.catch(() => {});
    await trimming;
  }

  /** Resolves when the trim that is under way has ended. Undefined if there is none. */
  get idle(): Promise<unknown> | undefined {
    return this.#running;
  }

  /** Makes one attempt at a trim. Returns false if another server has replaced the image meanwhile. */
  async #trim(keptEntries: number): Promise<boolean> {
    const [keyspace, follower, { reader }] = [this.#keyspace, this.#follower, this.#engine.committer];
    const { keys } = keyspace;
    const [current] = valuesOf(await keyspace.readWithRetry([keys.image]));
    // Catch up after reading the current image. The rows then descend from that image, even if etcd has been restored
    // from a backup.
    const { readView, position } = await this.#engine.runExclusive(async () => {
      await follower.catchUp(true);
      return { readView: reader.hold(), position: follower.position };
    });
    try {
      if (!current) return true;
      const old: Image = JSON.parse(current.toString());
      // A small database is formatted on this thread.
      const threads = follower.logBytes + old.bytes > 2 * LEAST_LOG_BYTES ? this.#threads : 0;
      const image = position.index > old.index ? await uploadImage(keyspace, readView, position, threads) : old;
      const response = await keyspace.transactWithRetry({
        compare: [hasValue(keys.image, current)],
        success: installImage(keyspace, image),
        failure: [get(keys.image)],
      });
      // A request that was sent twice fails its comparison the second time, but then finds its own image installed.
      if (!response.succeeded && !valuesOf(response)[0]?.includes(image.name)) {
        if (image !== old) await keyspace.discard(keys.parts('image', image.index, image.name));
        return false;
      }
      follower.onImage(image);
      reader.release(readView);
      await this.deleteEntries(image, image.index - keptEntries);
      this.count++;
    } finally {
      reader.release(readView);
    }
    await this.#dropReceipts();
    return true;
  }

  /** Returns the index of the log's first entry, or `last` + 1 if it has none up to `last`. The log has no gaps. */
  async #firstEntry(last: number): Promise<number> {
    let low = 1;
    for (let high = last + 1; low < high; ) {
      const middle = Math.floor((low + high) / 2);
      const { found } = await this.#keyspace.readWithRetry([
        { key: this.#keyspace.keys.entry(middle), isKeysOnly: true },
      ]);
      if (found[0].length > 0) high = middle;
      else low = middle + 1;
    }
    return low;
  }

  /**
   * Deletes the entries up to the index `last`, oldest first and a few at a time. It stops if `image` is no longer
   * etcd's image: then another server is trimming, or etcd has been restored and needs those entries.
   */
  async deleteEntries(image: Image, last: number): Promise<void> {
    const { keys } = this.#keyspace;
    const compare = [hasValue(keys.image, JSON.stringify(image))];
    for (let first = await this.#firstEntry(last); first <= last; first += ENTRIES_AT_ONCE) {
      const range = between(keys.entry(first), keys.entry(Math.min(first + ENTRIES_AT_ONCE, last + 1)));
      if (!(await this.#keyspace.transactWithRetry({ compare, success: [remove(range)] })).succeeded) return;
    }
  }

  /** Deletes receipts older than `RECEIPT_MS`, such as those of crashed servers, unless they change meanwhile. */
  async #dropReceipts(): Promise<void> {
    const { keys } = this.#keyspace;
    const [receipts] = (await this.#keyspace.readWithRetry([{ ...under(keys.receipts), limit: 10 * RECEIPTS_AT_ONCE }]))
      .found;
    const stale = receipts
      .filter(({ value }) => Number(value.toString().split(' ')[1]) < Date.now() - RECEIPT_MS)
      .slice(0, RECEIPTS_AT_ONCE);
    if (stale.length === 0) return;
    const compare = stale.map(({ key, value }) => hasValue(key, value));
    await this.#keyspace.transact({ compare, success: stale.map(({ key }) => remove(key)) });
  }
}
