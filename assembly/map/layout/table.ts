// The directory lock and the counters that a map keeps in the body of its named object.

import { Named } from '../../heap/names';
import { field, Word } from '../../sync/atomic';
import { Lock } from '../../sync/lock';

/** The part of a map's named object that changes. The counters are guarded by the lock. */
@unmanaged
export class Table {
  @inline static of(map: Named): Table {
    return changetype<Table>(map.body);
  }

  /** Guards the map's root and its directory's entries. */
  @inline get lock(): Lock {
    return field<Lock, Table>(this, 0);
  }
  /** The map does not shrink below room for this many keys. */
  @inline get reserved(): Word<u32> {
    return field<Word<u32>, Table>(this, 4);
  }
  /** The displacements in segments that have been replaced. Each current segment counts its own. */
  @inline get displacements(): Word<u64> {
    return field<Word<u64>, Table>(this, 8);
  }
  @inline get splits(): Word<u64> {
    return field<Word<u64>, Table>(this, 16);
  }
  @inline get merges(): Word<u64> {
    return field<Word<u64>, Table>(this, 24);
  }
  /** The rest of the cache line, for a kind of object that builds on the map. */
  @inline get extension(): usize {
    return changetype<usize>(this) + 32;
  }
}
