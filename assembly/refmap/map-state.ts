// The counters and flags that a RefMap keeps in its named object.

import { Named } from '../heap/names';
import { Table } from '../map/layout/table';
import { Journal } from '../map/recovery/journal';
import { field, Word } from '../sync/atomic';

/** What a RefMap keeps beside its table. */
@unmanaged
export class RefMapState {
  @inline static of(map: Named): RefMapState {
    return changetype<RefMapState>(Table.of(map).extension);
  }

  /** The number of live entries, unless `miscounted`. */
  @inline get live(): Word<u32> {
    return field<Word<u32>, RefMapState>(this, 0);
  }
  /** Not 0 if a thread may have stopped between changing an entry and counting it. `refMapSize` then visits all. */
  @inline get miscounted(): Word<u32> {
    return field<Word<u32>, RefMapState>(this, 4);
  }
  /** Raised whenever entries are left as Orphan or Gone for another thread to finish. */
  @inline get cleanupRequests(): Word<u32> {
    return field<Word<u32>, RefMapState>(this, 8);
  }
  /** Set once any thread has supplied an `uninit` callback. Threads without one then leave orphans alone. */
  @inline get hasUninit(): Word<u32> {
    return field<Word<u32>, RefMapState>(this, 12);
  }
  /** `GATE_OPEN`, `GATE_SHUT`, or the id of a thread that is trying to destroy the map. See `refMapDestroy`. */
  @inline get gate(): Word<u32> {
    return field<Word<u32>, RefMapState>(this, 16);
  }

  @inline static beginCounting(): void {
    Journal.current.counting.poke(1);
  }

  @inline endCounting(change: i32): void {
    this.live.add(change);
    Journal.current.counting.poke(0);
  }
}

export const GATE_OPEN: u32 = 0;
export const GATE_SHUT: u32 = u32.MAX_VALUE;
