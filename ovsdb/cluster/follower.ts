// Brings a server's rows up to date with the log in etcd. Entries that the watch delivers only save a read: the
// follower reads from etcd whatever the watch has missed.

import type { Engine } from '../engine/engine.js';
import { Overwrite } from '../transactions/overwrite.js';
import { applyRecord } from '../transactions/record.js';
import { OvsdbError } from '../values/error.js';
import { parseJson } from '../values/json.js';
import { downloadImage } from './images.js';
import type { Keyspace } from './keyspace.js';
import {
  between,
  type EntryHeader,
  foundBy,
  get,
  type Image,
  type Position,
  parseCluster,
  parsePosition,
  under,
} from './layout.js';

/** One read from etcd asks for at most `PAGE_ENTRIES` entries, and aims at no more than `PAGE_BYTES`. */
const [PAGE_ENTRIES, PAGE_BYTES] = [256, 2 ** 20];
/** Once this many bytes of entries from the watch are waiting, further entries are dropped, and read later. */
const MOST_BUFFERED_BYTES = 2 ** 25;
/** Added to each entry's size in `logBytes`, because even a tiny entry takes a starting server time to replay. */
const ENTRY_OVERHEAD_BYTES = 200;

/** Thrown when etcd has no database of this name. */
export class DatabaseMissing extends OvsdbError {
  constructor(name: string) {
    super('ovsdb error', `etcd has no database ${name}. To create it, give a schema (--create-from).`);
  }
}

export function headerOf(entry: Buffer): EntryHeader {
  return JSON.parse(entry.toString('utf8', 0, entry.indexOf('\n')));
}

/**
 * Tracks the position in the log that this server's rows have reached, and moves the rows forward.
 *
 * The rows are in one of these states:
 * - Not loaded: `position.index` is -1. The first `catchUp` loads the image. The server that creates the database calls
 *   `startFrom` instead.
 * - At an entry: the rows are those that follow the entry at `position`. They move to the next entry when `catchUp`
 *   applies it, or when this server has appended it and calls `advance`.
 * - Within an entry: a commit in the middle of the next entry has failed to apply (`#appliedCommits` is above 0). The
 *   next `catchUp` resumes at that commit.
 * - Cut off from the log: no entry in etcd follows from `position`, because of a trim, a conversion, or an etcd that
 *   was restored or filled anew. `catchUp` detects this (`needsReload`), and loads the image, which puts the rows at an
 *   entry again.
 */
export class Follower {
  /** The position of the rows in the heap. Before the first load, it matches no entry. */
  position: Position = { index: -1, id: '' };
  /** The id of the cluster from which the rows were loaded. */
  cid = '';
  /** The latest image that this server knows of. */
  image: Image | undefined;
  /** The size of the log since that image, with an overhead for each entry. It decides when the log is trimmed. */
  logBytes = 0;
  /** Called each time that `position` has changed. */
  onAdvance: () => void = () => {};
  readonly #keyspace: Keyspace;
  readonly #engine: Engine;
  /** Entries that the watch has delivered and that are not applied yet, by index. */
  readonly #buffered = new Map<number, Buffer>();
  #bufferedBytes = 0;
  /**
   * How many entries the next read asks for. It starts at 1, doubles while replies are small, and returns to 1 when a
   * read fails, so that large entries get through a slow link too.
   */
  #pageEntries = 1;
  /** How many commits of the next entry have been applied. A retry after a failure skips them. */
  #appliedCommits = 0;

  constructor(keyspace: Keyspace, engine: Engine) {
    this.#keyspace = keyspace;
    this.#engine = engine;
  }

  /** True if the watch has delivered the entry that follows `position`. */
  get hasNext(): boolean {
    return this.#buffered.has(this.position.index + 1);
  }

  /** Keeps an entry from the watch for `catchUp`, unless it is known already or the buffer is full. */
  bufferEntry(index: number, entry: Buffer): void {
    if (index <= this.position.index || this.#bufferedBytes > MOST_BUFFERED_BYTES || this.#buffered.has(index)) return;
    this.#buffered.set(index, entry);
    this.#bufferedBytes += entry.length;
  }

  /** Notes that etcd has this image. The rows do not change. */
  onImage(image: Image): void {
    if (this.image?.name !== image.name) this.logBytes = 0;
    this.image = image;
    this.#engine.announceCompacted();
  }

  /** Records that the rows now include the entry at `position`, whose body has this many bytes. */
  advance(position: Position, bytes: number): void {
    this.#bufferedBytes -= this.#buffered.get(position.index)?.length ?? 0;
    this.#buffered.delete(position.index);
    this.position = position;
    this.#appliedCommits = 0;
    this.logBytes += bytes + ENTRY_OVERHEAD_BYTES;
    this.onAdvance();
  }

  /** Records that the rows are now exactly those of the image. */
  startFrom(image: Image): void {
    this.#buffered.clear();
    this.#bufferedBytes = 0;
    this.advance({ index: image.index, id: image.id }, 0);
    this.image = image;
    this.logBytes = 0;
    this.#engine.announceBase(image.id);
  }

  /**
   * Applies the next entry's commits. Returns false, and applies nothing, if the entry does not follow from `position`,
   * stands for an image, or has lost its parts to a trim.
   */
  async #apply(entry: Buffer): Promise<boolean> {
    const { id, previous, parts, isImage } = headerOf(entry);
    const index = this.position.index + 1;
    if (isImage || previous !== this.position.id) return false;
    const body = parts
      ? await this.#keyspace.download(this.#keyspace.keys.parts('entry', index, id), parts)
      : entry.subarray(entry.indexOf('\n') + 1);
    if (!body) return false;
    for (const line of body.toString().split('\n').slice(this.#appliedCommits)) {
      const separator = line.indexOf(' ');
      const transaction = this.#engine.committer.begin();
      applyRecord(transaction, parseJson(line.slice(separator + 1)));
      this.#engine.replay(transaction, line.slice(0, separator));
      this.#appliedCommits++;
    }
    this.advance({ index, id }, body.length);
    return true;
  }

  /**
   * Applies the buffered entries, and reads etcd if they have a gap or cannot be applied. With `readsEtcd`, always
   * reads etcd, and goes at least as far as the head that it first finds. Once the engine is running jobs, call this
   * only in an exclusive task.
   */
  async catchUp(readsEtcd: boolean): Promise<void> {
    let needsReload = false;
    while (this.hasNext && !needsReload)
      needsReload = !(await this.#apply(this.#buffered.get(this.position.index + 1) as Buffer));
    if (!readsEtcd && !needsReload && this.#buffered.size === 0) return;
    for (let goal: number | undefined, retriedImage = ''; ; ) {
      const { head, entries, image, cid } = await this.#read();
      // The goal is the first head that was read, so that a busy writer cannot keep this loop going. It falls only if
      // etcd has gone back in time.
      goal = Math.min(goal ?? head.index, head.index);
      needsReload = cid !== this.cid || (entries.length === 0 && head.id !== this.position.id);
      for (const entry of entries) needsReload ||= !(await this.#apply(entry));
      if (needsReload && image.id === this.position.id && cid === this.cid) {
        // The rows are at the image already, so loading it would not help. Either a trim has left a newer image since
        // the read, or the log is damaged. Finding the same image twice means damage.
        if (retriedImage === image.name)
          throw new OvsdbError(
            'I/O error',
            `the log of ${this.#keyspace.name} in etcd is damaged after entry ${image.index}`,
          );
        retriedImage = image.name;
        continue;
      }
      if (needsReload) await this.#reload(image, cid);
      if (this.position.index >= goal) return;
    }
  }

  /** Reads the cluster's id, the head, the image's description and a page of entries, in one etcd transaction. */
  async #read(): Promise<{ head: Position; entries: Buffer[]; image: Image; cid: string }> {
    const { keys, name } = this.#keyspace;
    const rest = between(keys.entry(this.position.index + 1), under(keys.log).range_end.toString());
    const reads = [
      get(keys.cluster),
      get(keys.head),
      get(keys.image),
      { request_range: { ...rest, limit: this.#pageEntries } },
    ];
    const page = this.#pageEntries;
    this.#pageEntries = 1;
    const [[cluster], [head], [image], entries] = foundBy(await this.#keyspace.transactWithRetry({ success: reads }));
    const bytes = entries.reduce((sum, { value }) => sum + value.length, 0);
    this.#pageEntries = bytes > PAGE_BYTES ? Math.ceil(page / 2) : Math.min(2 * page, PAGE_ENTRIES);
    if (!cluster) throw new DatabaseMissing(name);
    const cid = parseCluster(cluster.value, `The database ${name}`);
    return {
      cid,
      head: parsePosition(head.value),
      image: JSON.parse(image.value.toString()),
      entries: entries.map(({ value }) => value),
    };
  }

  /**
   * Replaces the rows with the image's. That is needed when the entries after `position` have been trimmed, or when a
   * conversion or a restored etcd has broken the chain of entries.
   */
  async #reload(image: Image, cid: string): Promise<void> {
    const { schema, load } = await downloadImage(this.#keyspace, image);
    if (cid === this.cid && schema.text === this.#engine.schema.text) {
      // Apply the difference from the image as one commit, so that monitors and connections are not reset.
      const transaction = this.#engine.committer.begin();
      const overwrite = new Overwrite(transaction);
      await load(overwrite);
      overwrite.finish();
      this.#engine.replay(transaction, image.id);
    } else {
      await this.#engine.replace(schema, load, true);
    }
    this.cid = cid;
    this.startFrom(image);
  }
}
