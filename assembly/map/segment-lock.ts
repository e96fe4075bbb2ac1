import { Named } from '../heap/names';
import { Journal } from './journal';
import { Segment } from './segment';

export class SegmentLock {
  /** The segment may have been replaced while the caller waited: check its fate. */
  @inline static acquire(map: Named, segment: Segment): bool {
    const journal = Journal.current;
    journal.map.poke(changetype<u32>(map));
    journal.segment.poke(<u32>segment.address);
    if (segment.lock.acquire()) return true;
    journal.segment.poke(0);
    return false;
  }

  @inline static release(segment: Segment): void {
    segment.lock.release();
    Journal.current.segment.poke(0);
  }
}
