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
  /** Not 0 if a thread may have died between changing an entry and counting it. `size` then counts entries. */
  @inline get miscounted(): Word<u32> {
    return field<Word<u32>, RefMapState>(this, 4);
  }
  /** Raised whenever entries are left as Orphan or Gone for another thread to finish. */
  @inline get cleanupRequests(): Word<u32> {
    return field<Word<u32>, RefMapState>(this, 8);
  }
  /** Set once any thread has passed an `uninit`. Threads without one then leave orphans alone. */
  @inline get hasUninit(): Word<u32> {
    return field<Word<u32>, RefMapState>(this, 12);
  }
  /** See `refMapDestroy`. */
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
