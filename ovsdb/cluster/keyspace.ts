// One database's keys in etcd, with transactions on them, and the storing of values too large for one request.

import { setTimeout as sleep } from 'node:timers/promises';
import type { ITxnRequest, ITxnResponse } from 'etcd3';
import { type Etcd, isRefusal } from './etcd.js';
import { get, Keys, PART_BYTES, partKey, put, remove, under, valuesOf } from './layout.js';

/** The timeout of a call that carries data. The heartbeat's shorter timeout detects a stopped etcd member sooner. */
const CALL_MS = 5000;
/** The pause before a failed call to etcd is repeated. */
export const RETRY_MS = 50;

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
  transact(request: ITxnRequest, milliseconds = CALL_MS): Promise<ITxnResponse> {
    return this.etcd.call(milliseconds, ({ kv }, options) => kv.txn(request, options));
  }

  /**
   * Like `transact`, but after a failure other than a refusal it tries again, until it has tried every etcd member. Use
   * it only for a request that may safely take effect twice.
   */
  async transactWithRetry(request: ITxnRequest): Promise<ITxnResponse> {
    for (let left = this.etcd.members.length; ; await sleep(RETRY_MS)) {
      try {
        return await this.transact(request);
      } catch (error) {
        if (isRefusal(error) || left-- === 0) throw error;
      }
    }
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
      const [part] = valuesOf(await this.transactWithRetry({ success: [get(partKey(prefix, all.length))] }));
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
    await this.transact({ success: [remove(under(prefix))] }).catch(() => {});
  }
}
