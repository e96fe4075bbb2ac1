// Brings a server's rows up to date with the log. The watch only spares it asking: whatever that misses is read.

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

/** About how much is read at once, and how many bytes of the watch's are kept. */
const [PAGE_ENTRIES, PAGE_BYTES] = [256, 2 ** 20];
const MOST_BUFFERED_BYTES = 2 ** 25;
/** What an entry costs a start beyond its bytes. */
const ENTRY_OVERHEAD_BYTES = 200;

export class DatabaseMissing extends OvsdbError {
  constructor(name: string) {
    super('ovsdb error', `etcd has no database ${name}. To create it, give a schema (--create-from).`);
  }
}

export function headerOf(entry: Buffer): EntryHeader {
  return JSON.parse(entry.toString('utf8', 0, entry.indexOf('\n')));
}

export class Follower {
  /** Of the rows in the heap. No entry has this id before the first load. */
  position: Position = { index: -1, id: '' };
  cid = '';
  /** The latest that has been heard of, and the weight of the log since. */
  image: Image | undefined;
  logBytes = 0;
  onAdvance: () => void = () => {};
  readonly #keyspace: Keyspace;
  readonly #engine: Engine;
  readonly #buffered = new Map<number, Buffer>();
  #bufferedBytes = 0;
  /** It starts small and grows, so that a slow link gets through large entries too. */
  #pageEntries = 1;
  /** How many commits of the next entry are applied, after a failure in its middle. */
  #appliedCommits = 0;

  constructor(keyspace: Keyspace, engine: Engine) {
    this.#keyspace = keyspace;
    this.#engine = engine;
  }

  get hasNext(): boolean {
    return this.#buffered.has(this.position.index + 1);
  }

  bufferEntry(index: number, entry: Buffer): void {
    if (index <= this.position.index || this.#bufferedBytes > MOST_BUFFERED_BYTES || this.#buffered.has(index)) return;
    this.#buffered.set(index, entry);
    this.#bufferedBytes += entry.length;
  }

  onImage(image: Image): void {
    if (this.image?.name !== image.name) this.logBytes = 0;
    this.image = image;
  }

  /** The rows now are those after this entry. */
  advance(position: Position, bytes: number): void {
    this.#bufferedBytes -= this.#buffered.get(position.index)?.length ?? 0;
    this.#buffered.delete(position.index);
    this.position = position;
    this.#appliedCommits = 0;
    this.logBytes += bytes + ENTRY_OVERHEAD_BYTES;
    this.onAdvance();
  }

  /** The rows now are the image's. */
  startFrom(image: Image): void {
    this.#buffered.clear();
    this.#bufferedBytes = 0;
    this.advance({ index: image.index, id: image.id }, 0);
    this.image = image;
    this.logBytes = 0;
    this.#engine.announceBase(image.id);
  }

  /** False if the entry does not follow from these rows. */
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

  /** In an exclusive task. With `readsEtcd`, goes at least as far as the log has at this moment. */
  async catchUp(readsEtcd: boolean): Promise<void> {
    let needsReload = false;
    while (this.hasNext && !needsReload)
      needsReload = !(await this.#apply(this.#buffered.get(this.position.index + 1) as Buffer));
    if (!readsEtcd && !needsReload && this.#buffered.size === 0) return;
    for (let goal: number | undefined, retriedImage = ''; ; ) {
      const { head, entries, image, cid } = await this.#read();
      goal = Math.min(goal ?? head.index, head.index);
      needsReload = cid !== this.cid || (entries.length === 0 && head.id !== this.position.id);
      for (const entry of entries) needsReload ||= !(await this.#apply(entry));
      if (needsReload && image.id === this.position.id && cid === this.cid) {
        // Unless a trimming has come since that read, and has left a newer image.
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

  /** The entries that would lead on from here have been trimmed, or a conversion or a restored etcd has cut the chain. */
  async #reload(image: Image, cid: string): Promise<void> {
    const { schema, load } = await downloadImage(this.#keyspace, image);
    if (cid === this.cid && schema.text === this.#engine.schema.text) {
      // As one commit, so that monitors and connections go on.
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
