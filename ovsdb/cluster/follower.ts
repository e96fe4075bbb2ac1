// Brings a server's rows up to date with the log in etcd. Entries that the watch delivers only save a read: the
// follower reads from etcd whatever the watch has missed.

import type { Engine } from '../engine/engine.js';
import { EventLoopYielder } from '../scheduling/event-loop-yielder.js';
import type { RowSink } from '../transactions/loader.js';
import { Overwrite } from '../transactions/overwrite.js';
import { OvsdbError } from '../values/error.js';
import { applyCommit, commitsIn } from './entries.js';
import { EtcdFault } from './etcd/fault.js';
import { type Downloaded, downloadImage } from './images.js';
import type { Keyspace } from './keyspace.js';
import { between, type Image, type Position, parseCluster, parsePosition } from './layout.js';

/** One read from etcd asks for at most `PAGE_ENTRIES` entries, and aims at no more than `PAGE_BYTES`. */
const [PAGE_ENTRIES, PAGE_BYTES] = [256, 2 ** 20];
/** Once this many bytes of entries from the watch are waiting, further entries are dropped, and read later. */
const MOST_BUFFERED_BYTES = 2 ** 25;
/** Added to each entry's size in `logBytes`, because even a tiny entry takes a starting server time to replay. */
const ENTRY_OVERHEAD_BYTES = 200;

/** What an operator can do about a running server whose rows etcd no longer has. */
const RESCUE =
  'This server keeps its rows: back them up with "ovsdb-client --no-leader-only backup" before you stop it.';

/** Thrown when etcd has no database of this name. */
export class DatabaseMissing extends OvsdbError {
  constructor(name: string) {
    super('ovsdb error', `etcd has no database ${name}. To create it, give a schema (--create-from).`);
  }
}

/** The state of the log at one moment, with some of its entries. */
interface Page {
  readonly cid: string;
  readonly head: Position;
  readonly image: Image;
  readonly entries: Buffer[];
  readonly revision: number;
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
 *   was restored. `catchUp` detects this (`needsReload`), and replaces the rows in one step with those at the head.
 * - Orphaned: etcd has no such database, or another cluster's. `catchUp` throws, and the rows stay as they are, since
 *   they may be the last copy.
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
  readonly #warn: (message: string) => void;
  readonly #yielder = new EventLoopYielder();
  /** etcd's revision at the last read that agreed with the rows. */
  #revision = 0;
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

  constructor(keyspace: Keyspace, engine: Engine, warn: (message: string) => void) {
    this.#warn = warn;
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

  /** Records that the rows have been replaced with those at `position`, which is the image's or a later one. */
  startFrom(image: Image, { index, id }: Position = image, logBytes = 0): void {
    this.#buffered.clear();
    this.#bufferedBytes = 0;
    this.advance({ index, id }, 0);
    this.image = image;
    this.logBytes = logBytes;
    this.#engine.announceBase(id);
  }

  /** Applies the next entry's commits. Returns false, and applies nothing, if `commitsIn` finds none. */
  async #apply(entry: Buffer): Promise<boolean> {
    const found = await commitsIn(this.#keyspace, this.position, entry);
    if (!found) return false;
    for (const commit of found.commits.slice(this.#appliedCommits)) {
      const transaction = this.#engine.committer.begin();
      await applyCommit(transaction, commit, this.#yielder);
      await this.#engine.replay(transaction, commit.id);
      this.#appliedCommits++;
    }
    this.advance(found.position, found.bytes);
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
    for (let goal: number | undefined; ; ) {
      const page = await this.#read(this.position);
      const { head, entries } = page;
      // The goal is the first head that was read, so that a busy writer cannot keep this loop going. It falls only if
      // etcd has gone back in time.
      goal = Math.min(goal ?? head.index, head.index);
      needsReload = this.cid === '' || (entries.length === 0 && head.id !== this.position.id);
      for (const entry of entries) needsReload ||= !(await this.#apply(entry));
      if (needsReload) await this.#reload(page);
      this.#revision = page.revision;
      if (this.position.index >= goal) return;
    }
  }

  /** Reads the state of the log, and entries that follow `position`. Throws unless etcd has this cluster's log. */
  async #read({ index }: Position): Promise<Page> {
    const { keys, name } = this.#keyspace;
    const count = this.#pageEntries;
    this.#pageEntries = 1;
    // The range has an end, because etcd visits every key in a range, however few it is asked to return.
    const range = between(keys.entry(index + 1), keys.entry(index + 1 + count));
    const { found, revision } = await this.#keyspace.readWithRetry([keys.cluster, keys.head, keys.image, range]);
    const [[cluster], [head], [image], entries] = found;
    const bytes = entries.reduce((sum, { value }) => sum + value.length, 0);
    this.#pageEntries = bytes > PAGE_BYTES ? Math.ceil(count / 2) : Math.min(2 * count, PAGE_ENTRIES);
    if (!cluster && this.cid === '') throw new DatabaseMissing(name);
    if (!cluster) throw new OvsdbError('cluster error', `etcd has lost the database ${name}. ${RESCUE}`);
    const cid = parseCluster(cluster.value, `${name} in etcd`);
    if (this.cid !== '' && cid !== this.cid) {
      throw new OvsdbError(
        'cluster error',
        `etcd has another cluster's ${name} now, ${cid}, not ${this.cid}. ${RESCUE}`,
      );
    }
    if (!head || !image) throw new OvsdbError('I/O error', `${name} in etcd is damaged: it has no head or no image`);
    const values = entries.map(({ value }) => value);
    return {
      cid,
      head: parsePosition(head.value),
      image: JSON.parse(image.value.toString()),
      entries: values,
      revision,
    };
  }

  /**
   * Puts the page's image into `rows`, and applies the entries up to the page's head to what `afterImage` returns.
   * Returns the position that this has reached, and the size of those entries.
   */
  async #load(page: Page, { load }: Downloaded, rows: RowSink, afterImage: () => RowSink): Promise<[Position, number]> {
    await load(rows);
    const sink = afterImage();
    let [position, logBytes]: [Position, number] = [page.image, 0];
    while (position.index < page.head.index) {
      const { entries } = await this.#read(position);
      if (entries.length === 0) await this.#failAt(position, page.image);
      for (const entry of entries) {
        const found = (await commitsIn(this.#keyspace, position, entry)) ?? (await this.#failAt(position, page.image));
        for (const commit of found.commits) await applyCommit(sink, commit, this.#yielder);
        [position, logBytes] = [found.position, logBytes + found.bytes + ENTRY_OVERHEAD_BYTES];
      }
    }
    return [position, logBytes];
  }

  /** Throws for a log in which nothing follows `position`. That is damage, unless the image has been replaced since. */
  async #failAt(position: Position, { name }: Image): Promise<never> {
    const { image, head } = await this.#read(position);
    if (image.name !== name || head.index <= position.index)
      throw new EtcdFault('the log in etcd, which changed while it was being read');
    throw new OvsdbError(
      'I/O error',
      `the log of ${this.#keyspace.name} in etcd is damaged after entry ${position.index}`,
    );
  }

  /**
   * Replaces the rows with those at the page's head. Clients see that as one step, and never the image, which may be
   * older than the rows that they have seen.
   */
  async #reload(page: Page): Promise<void> {
    const [engine, { image, cid }, former] = [this.#engine, page, this.position];
    if (image.id === former.id && cid === this.cid) await this.#failAt(former, image);
    const downloaded = await downloadImage(this.#keyspace, image);
    let reached: [Position, number] = [image, 0];
    if (this.cid === '') {
      // There are no clients yet. The entries are applied one by one, so that monitors can resume from any of them.
      await engine.replace(downloaded.schema, downloaded.load, true);
    } else if (downloaded.schema.text === engine.schema.text) {
      // The difference is one commit, so that monitors and connections are not reset.
      const transaction = engine.committer.begin();
      const overwrite = new Overwrite(transaction);
      reached = await this.#load(page, downloaded, overwrite, () => overwrite.finish());
      await engine.replay(transaction, reached[0].id);
    } else {
      const fill = async (rows: RowSink): Promise<void> => {
        reached = await this.#load(page, downloaded, rows, () => rows);
      };
      await engine.replace(downloaded.schema, fill, true);
    }
    // If the image is no later than the former rows, their entry would be in the log still, unless it has been undone.
    if (image.index <= former.index || page.revision < this.#revision) {
      this.#warn(
        `etcd has gone back in time, as after a restore. The rows have been rolled back from entry ${former.index}, and are now at entry ${reached[0].index}.`,
      );
    }
    this.cid = cid;
    this.startFrom(image, ...reached);
  }
}
