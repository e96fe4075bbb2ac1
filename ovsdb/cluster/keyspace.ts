// One database's keys in etcd, and the calls on them.

import { setTimeout as sleep } from 'node:timers/promises';
import type { ITxnRequest, ITxnResponse } from 'etcd3';
import { type Etcd, isRefusal } from './etcd.js';
import { get, Keys, PART_BYTES, partKey, put, remove, under, valuesOf } from './layout.js';

/** For a call that carries data. A member that has stopped is noticed sooner, by the heartbeat. */
const CALL_MS = 5000;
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

  /** Linearizable, so it succeeds only with a quorum. */
  transact(request: ITxnRequest, milliseconds = CALL_MS): Promise<ITxnResponse> {
    return this.etcd.call(milliseconds, ({ kv }, options) => kv.txn(request, options));
  }

  /** For what may safely happen twice: tries each member. */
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

  /** Undefined if they have been trimmed away. */
  async download(prefix: string, parts: number): Promise<Buffer | undefined> {
    const all: Buffer[] = [];
    while (all.length < parts) {
      const [part] = valuesOf(await this.transactWithRetry({ success: [get(partKey(prefix, all.length))] }));
      if (!part) return undefined;
      all.push(part);
    }
    return Buffer.concat(all);
  }

  /** Of parts that nothing refers to, nor ever can. If this fails, a later trimming takes them. */
  async discard(prefix: string): Promise<void> {
    await this.transact({ success: [remove(under(prefix))] }).catch(() => {});
  }
}
