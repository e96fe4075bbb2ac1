// Writes a new image beside commits, and trims the log before it.

import type { Engine } from '../engine/engine.js';
import { RECEIPT_MS } from './appender.js';
import type { Follower } from './follower.js';
import { installImage, uploadImage } from './images.js';
import type { Keyspace } from './keyspace.js';
import { foundBy, get, hasValue, type Image, remove, under, valuesOf } from './layout.js';

/** An image is due once the log since the last weighs as much as that does, and at least this. */
const LEAST_LOG_BYTES = 2 ** 20;
/** An image that is due leaves so many entries, for servers that are a little behind. */
const KEPT_ENTRIES = 32;
const RETRY_MS = 10_000;
/** etcd's default allows 128 in a transaction. */
const RECEIPTS_AT_ONCE = 100;

export class Trimmer {
  readonly #keyspace: Keyspace;
  readonly #engine: Engine;
  readonly #follower: Follower;
  readonly #threads: number;
  #running: Promise<unknown> | undefined;
  #retryAt = 0;

  constructor(keyspace: Keyspace, engine: Engine, follower: Follower, threads: number) {
    this.#keyspace = keyspace;
    this.#engine = engine;
    this.#follower = follower;
    this.#threads = threads;
  }

  /** For the leader to call often. */
  async trimIfDue(): Promise<void> {
    const { logBytes, image } = this.#follower;
    if (this.#running || performance.now() < this.#retryAt || logBytes < Math.max(LEAST_LOG_BYTES, image?.bytes ?? 0))
      return;
    this.#retryAt = performance.now() + RETRY_MS;
    await this.trim(KEPT_ENTRIES);
    this.#retryAt = 0;
  }

  async trim(keptEntries = 0): Promise<void> {
    while (this.#running) await this.#running;
    // If another server's image has come first, it may be older, or have left more.
    const trimming = this.#trim(keptEntries)
      .then((isDone) => isDone || this.#trim(keptEntries))
      .finally(() => {
        this.#running = undefined;
      });
    this.#running = trimming.catch(() => {});
    await trimming;
  }

  get idle(): Promise<unknown> | undefined {
    return this.#running;
  }

  async #trim(keptEntries: number): Promise<boolean> {
    const [keyspace, follower, { reader }] = [this.#keyspace, this.#follower, this.#engine.committer];
    const { keys } = keyspace;
    const [current] = valuesOf(await keyspace.transactWithRetry({ success: [get(keys.image)] }));
    // Read after that image, the rows are of its history, even if etcd has been restored.
    const { readView, position } = await this.#engine.runExclusive(async () => {
      await follower.catchUp(true);
      return { readView: reader.hold(), position: follower.position };
    });
    try {
      if (!current) return true;
      const old: Image = JSON.parse(current.toString());
      const threads = follower.logBytes + old.bytes > 2 * LEAST_LOG_BYTES ? this.#threads : 0;
      const image = position.index > old.index ? await uploadImage(keyspace, readView, position, threads) : old;
      const install = installImage(keyspace, image, Math.max(0, image.index - keptEntries));
      const response = await keyspace.transactWithRetry({
        compare: [hasValue(keys.image, current)],
        success: install,
        failure: [get(keys.image)],
      });
      if (!response.succeeded && !valuesOf(response)[0]?.includes(image.name)) {
        if (image !== old) await keyspace.discard(keys.parts('image', image.index, image.name));
        return false;
      }
      follower.onImage(image);
    } finally {
      reader.release(readView);
    }
    await this.#dropReceipts();
    return true;
  }

  /** Those of servers that crashed long ago. */
  async #dropReceipts(): Promise<void> {
    const { keys } = this.#keyspace;
    const [receipts] = foundBy(
      await this.#keyspace.transactWithRetry({ success: [{ request_range: under(keys.receipts) }] }),
    );
    const stale = receipts
      .filter(({ value }) => Number(value.toString().split(' ')[1]) < Date.now() - RECEIPT_MS)
      .slice(0, RECEIPTS_AT_ONCE);
    if (stale.length === 0) return;
    const compare = stale.map(({ key, value }) => hasValue(key.toString(), value));
    await this.#keyspace.transact({ compare, success: stale.map(({ key }) => remove(key.toString())) });
  }
}
