// The lock that a cache's writer takes before a bucket's. Recovery knows nothing of what it guards: it
// only marks that as suspect, and the next holder puts it right.

import { Thread } from '../../heap/thread';
import { field, Word } from '../../sync/atomic';
import { Lock } from '../../sync/lock';

export const MAX_SHARDS: u32 = 8;
export const SHARD_BYTES: u32 = 128;

@unmanaged
export class ShardLock {
  @inline get lock(): Lock {
    return changetype<Lock>(this);
  }
  @inline get isSuspect(): Word<u32> {
    return field<Word<u32>, ShardLock>(this, 4);
  }

  /** Call once the thread's write to the table has been repaired. */
  static releaseAllFrom(thread: Thread, id: u32): void {
    const first = thread.shards.peek();
    for (let index: u32 = 0; first && index < MAX_SHARDS; index++) {
      const shard = changetype<ShardLock>(first + index * SHARD_BYTES);
      if (shard.lock.holder !== id) continue;
      shard.isSuspect.store(1);
      shard.lock.releaseFrom(id);
    }
    thread.shards.poke(0);
  }
}
