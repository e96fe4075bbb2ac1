// One database's keys in etcd, with transactions on them, and the storing of values too large for one request.

import { setTimeout as sleep } from 'node:timers/promises';
import type { Etcd } from './etcd/client.js';
import { isFull, isRefusal } from './etcd/fault.js';
import {
  DELETE_RANGE,
  type Get,
  type KeyValue,
  RANGE,
  type Range,
  TXN,
  type TxnRequest,
  type TxnResponse,
} from './etcd/messages.js';
import { Keys, PART_BYTES, partKey, put, under, valuesOf } from './layout.js';
import { retryMs } from './timers.js';

/** The result of `Keyspace.read`: for each range, its keys, and etcd's revision then. */
export type Found = Pick<TxnResponse, 'found' | 'revision'>;

export class Keyspace {
  readonly etcd: Etcd;
  readonly name: string;
  readonly keys: Keys;

  constructor(etcd: Etcd, name: string) {
    this.etcd = etcd;
    this.name = name;
    this.keys = new Keys(name);
  }

  /** Sends one etcd transaction, once. It is linearisable, so it succeeds only if etcd has a quorum. */
  transact(request: TxnRequest, milliseconds = this.etcd.timers.callMs): Promise<TxnResponse> {
    return this.etcd.call(TXN, request, milliseconds);
  }

  /**
   * Reads keys or ranges as they are at one moment. Like `transact` it needs a quorum, but it works when etcd is full.
   */
  async read(wanted: readonly (string | Get)[], milliseconds = this.etcd.timers.callMs): Promise<Found> {
    const gets = wanted.map((get) => (typeof get === 'string' ? { key: get } : get));
    try {
      if (gets.length > 1) return await this.transact({ success: gets.map((get) => ({ get })) }, milliseconds);
    } catch (error) {
      if (!isFull(error)) throw error;
    }
    const found: KeyValue[][] = [];
    let revision = 0;
    for (const get of gets) {
      const response = await this.etcd.call(RANGE, { ...get, revision }, milliseconds);
      found.push(response.found);
      revision ||= response.revision;
    }
    return { found, revision };
  }

  /** Deletes keys without a transaction, which works when etcd is full. */
  delete(range: Range, milliseconds = this.etcd.timers.callMs): Promise<void> {
    return this.etcd.call(DELETE_RANGE, range, milliseconds);
  }

  /**
   * Makes a call, and after a failure other than a refusal tries again, until it has tried every etcd member. Use it
   * only for a request that may safely take effect twice.
   */
  async #withRetry<R>(call: () => Promise<R>): Promise<R> {
    for (let failures = 1; ; failures++) {
      try {
        return await call();
      } catch (error) {
        if (isRefusal(error) || failures > this.etcd.members.length) throw error;
      }
      await sleep(retryMs(failures));
    }
  }

  transactWithRetry(request: TxnRequest): Promise<TxnResponse> {
    return this.#withRetry(() => this.transact(request));
  }

  readWithRetry(wanted: readonly (string | Get)[]): Promise<Found> {
    return this.#withRetry(() => this.read(wanted));
  }

  /** Stores bytes of any size under the prefix, and returns the number of parts. */
  async upload(prefix: string, chunks: AsyncIterable<Buffer> | Iterable<Buffer>): Promise<number> {
    let [parts, unsent] = [0, Buffer.alloc(0) as Buffer];
    const send = (bytes: Buffer): Promise<unknown> =>
      this.transactWithRetry({ success: [put(partKey(prefix, parts++), bytes)] });
    for await (const chunk of chunks) {
      unsent = unsent.length > 0 ? Buffer.concat([unsent, chunk]) : chunk;
      for (; unsent.length >= PART_BYTES; unsent = unsent.subarray(PART_BYTES))
        await send(unsent.subarray(0, PART_BYTES));
    }
    if (unsent.length > 0) await send(unsent);
    return parts;
  }

  /** Reads and joins the parts under the prefix. Returns undefined if a trim has deleted any of them. */
  async download(prefix: string, parts: number): Promise<Buffer | undefined> {
    const all: Buffer[] = [];
    while (all.length < parts) {
      const [part] = valuesOf(await this.readWithRetry([partKey(prefix, all.length)]));
      if (!part) return undefined;
      all.push(part);
    }
    return Buffer.concat(all);
  }

  /**
   * Deletes the parts under the prefix. Nothing may refer to them, now or later. Any failure is ignored, since a later
   * trim deletes them too.
   */
  async discard(prefix: string): Promise<void> {
    await this.delete(under(prefix)).catch(() => {});
  }
}
