// Loading a snapshot's entries into a map or a cache. Each block is read and checked whole before any of its entries is
// set.

import type { Plain } from '../codec/field.js';
import { HeapError } from '../errors/heap-error.js';
import { BlockReader } from './block-reader.js';
import { BodyReader } from './body-reader.js';
import { Block, Bytes, Damage, Origin } from './format.js';
import { Input } from './input.js';
import type { Subject } from './subject.js';

interface Entries {
  keys: Plain[];
  values: unknown[];
  /** Each entry's expiry time, in milliseconds since 1970. Empty for a map's snapshot. */
  expiries: number[];
}

function readTypes({ table, label }: Subject, body: BodyReader): Origin {
  const origin: Origin = body.u8();
  const [key, value] = [body.text(Bytes.FullBody), body.text(Bytes.FullBody)];
  if (origin > Origin.Cache || !body.isAtEnd) throw new Damage('its block of types is malformed');
  if (key !== table.key.name || value !== table.value.name) {
    throw new HeapError(
      'ERR_TYPE_MISMATCH',
      `${label} has ${table.key.name} keys and ${table.value.name} values, and the snapshot has ${key} keys and ${value} values.`,
    );
  }
  if (origin === Origin.Cache && !table.isCache) {
    throw new HeapError(
      'ERR_TYPE_MISMATCH',
      `${label} cannot load a cache's snapshot, whose entries would never expire there. Load it into a cache.`,
    );
  }
  return origin;
}

function readEntries({ table }: Subject, origin: Origin, body: BodyReader): Entries {
  const entries: Entries = { keys: [], values: [], expiries: [] };
  while (!body.isAtEnd) {
    if (body.offset >= Bytes.FullBody) throw new Damage('a block has too many entries');
    entries.keys.push(body.key(table.key));
    entries.values.push(body.value(table.value));
    if (origin === Origin.Cache) entries.expiries.push(body.time());
  }
  return entries;
}

/** One pass over a snapshot, which either sets its entries or only checks them. */
class Load {
  completed = 0;
  readonly #subject: Subject;
  readonly #setsEntries: boolean;

  constructor(subject: Subject, setsEntries: boolean) {
    this.#subject = subject;
    this.#setsEntries = setsEntries;
  }

  async run(stream: unknown, name: string): Promise<number> {
    const { label } = this.#subject;
    const input = new Input(label, stream);
    try {
      await this.#read(new BlockReader(input));
      return this.completed;
    } catch (error) {
      // Other errors, such as the stream's own, are passed on as they are.
      if (!(error instanceof Damage)) throw error;
      const message = `${label}: ${name} cannot be loaded: ${error.message}.`;
      const options = 'cause' in error ? { cause: error.cause } : undefined;
      throw this.#withProgress(new HeapError('ERR_BAD_SNAPSHOT', message, options));
    } finally {
      input.close();
    }
  }

  async #read(blocks: BlockReader): Promise<void> {
    await blocks.preamble();
    const [, types] = await blocks.block(Block.Types);
    const origin = readTypes(this.#subject, new BodyReader(types));
    for (let count = 0; ; ) {
      const [kind, bytes] = await blocks.block(Block.Entries, Block.End);
      const body = new BodyReader(bytes);
      if (kind === Block.End) {
        if (body.u64() !== count || !body.isAtEnd) throw new Damage(`its end does not count its ${count} entries`);
        return blocks.end();
      }
      const entries = readEntries(this.#subject, origin, body);
      count += entries.keys.length;
      if (this.#setsEntries) this.#set(entries, origin);
    }
  }

  #set({ keys, values, expiries }: Entries, origin: Origin): void {
    const subject = this.#subject;
    try {
      for (let i = 0; i < keys.length; i++) {
        if (subject.set(keys[i], values[i], origin === Origin.Cache ? expiries[i] : undefined)) this.completed++;
      }
    } catch (cause) {
      // The value could be decoded, but `set` refuses it, so no save can have written it.
      if (cause instanceof TypeError) throw new Damage('a value cannot be stored', { cause });
      throw this.#withProgress(cause as Error);
    }
  }

  /** Adds to the error how many entries have been set, as `completed` and in its message. */
  #withProgress(error: Error): Error {
    const { completed } = this;
    const progress = completed === 1 ? '1 entry was set' : `${completed || 'No'} entries were set`;
    return Object.assign(error, { completed, message: `${error.message.replace(/\.$/, '')}. ${progress}.` });
  }
}

/** Sets the stream's entries, and resolves to how many it set. `name` is what error messages call the snapshot. */
export function loadFrom(subject: Subject, stream: unknown, name: string): Promise<number> {
  return new Load(subject, true).run(stream, name);
}

/** Reads and checks the whole snapshot as `loadFrom` does, but sets nothing. */
export async function check(subject: Subject, stream: unknown, name: string): Promise<void> {
  await new Load(subject, false).run(stream, name);
}
