// The lock of a cache's shard, which a writer takes before any bucket's lock. Recovery knows nothing of the data that
// the lock guards. It only marks the shard as suspect, and the lock's next holder repairs that data.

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

  /** Unlocks the shards that a stopped thread holds. Call once its write to the map has been repaired. */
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
