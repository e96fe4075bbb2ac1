// Copying a locked segment's entries into new segments that no other thread can see yet.

import { Shape } from '../../abi';
import { Purpose } from '../../heap/allocator';
import { Named } from '../../heap/names';
import { Bucket, CHAINED, Columns } from '../layout/bucket';
import { Hash } from '../layout/hash';
import { Locate, Segment } from '../layout/segment';
import { discard, Journal } from '../recovery/journal';
import { displace } from '../write/displace';

/**
 * Builds the segment that is to replace `source`, and `buddy` too in a merge, and notes it in the journal. A `depth`
 * above the source's is a split, and builds two segments. Returns false if the heap is full.
 */
export function buildLocked(
  map: Named,
  source: Segment,
  buddy: Segment | null,
  depth: u32,
  order: u32,
  chain: u32,
  purpose: Purpose,
): bool {
  const journal = Journal.current;
  const span: u32 = 1 << (32 - depth);
  const start = source.start & ~(span - 1);
  while (true) {
    const low = Segment.create(map.shape, start, depth, order, chain, purpose);
    if (!low) return false;
    journal.low.poke(<u32>low.address);
    let high: Segment | null = low;
    if (depth > source.depth) {
      high = Segment.create(map.shape, start + span, depth, order, chain, purpose);
      journal.high.poke(changetype<u32>(high));
    }
    if (high && rehash(map, source, low, high) && (!buddy || rehash(map, buddy, low, high))) return true;
    discardBuilt(journal);
    if (!high) return false;
    chain = 2 * chain + 1;
  }
}

export function discardBuilt(journal: Journal): void {
  discard(journal.high);
  discard(journal.low);
}

/** Copies the source's keys into `low` and `high`, which differ only in a split. False if some key finds no slot. */
function rehash(map: Named, source: Segment, low: Segment, high: Segment): bool {
  if (Columns.areNarrow(map.shape)) return Rehash.run(map, Shape.Narrow, source, low, high);
  return Rehash.run(map, map.shape, source, low, high);
}

/**
 * Finds room in a new segment for a key whose home is full, and marks the home so that readers will look there. Returns
 * a bucket with a free slot, or null.
 */
function findRoom(map: Named, segment: Segment, hash: u64): Bucket | null {
  const shape = <Shape>map.shape;
  const home = Locate.home(segment.entry, hash);
  const second = Locate.second(segment.entry, hash);
  if (!second.vacancies(shape)) displace(map, segment, hash);
  if (home.vacancies(shape)) return home;
  const isChained = !second.vacancies(shape);
  home.setPrivateState(home.state.peek() | (isChained ? CHAINED : Bucket.filterBit(hash)));
  return isChained ? segment.roomInChain(shape) : second;
}

class Rehash {
  @inline static run(map: Named, shape: Shape, source: Segment, low: Segment, high: Segment): bool {
    const lowEntry = low.entry;
    const highEntry = high.entry;
    const boundary = high.start;
    for (let index: u32 = 0, end = source.allBuckets; index < end; index++) {
      const from = source.bucket(index);
      for (let slots = from.occupied; slots; slots &= slots - 1) {
        const key = from.peekKey(shape, ctz(slots));
        const hash = Hash.of(map, key);
        // Both halves are equally likely, so a branch would be mispredicted half of the time.
        const isHigh = u32(Hash.position(hash) >= boundary);
        const entry = lowEntry ^ ((lowEntry ^ highEntry) & -isHigh);
        let to = Locate.home(entry, hash);
        if (!to.vacancies(shape)) {
          to = changetype<Bucket>(findRoom(map, Locate.segment(entry), hash));
          if (!to.address) return false;
        }
        const slot = ctz(to.vacancies(shape));
        to.writePrivate(shape, slot, key, from.peekValue(shape, ctz(slots)));
        to.setPrivateState(to.state.peek() | (1 << slot));
      }
    }
    return true;
  }
}
