// A segment is one small cuckoo table: a header line, its buckets, and an overflow chain of further buckets for keys
// that fit in neither of their own two. Under a good hash the chain is almost always absent; it is what keeps the map
// correct with any number of equal hashes.
//
// A segment has (4 + variant) << order cache lines, where the order rises as it grows, and the variant is the top two
// bits of its keys' positions. If all segments had one size they would all fill and split together, and the map's
// memory would swing by a factor of two. With four sizes, a quarter of the map splits at a time.

import { Shape } from '../../abi';
import { allocate, Purpose } from '../../heap/allocator';
import { LINE } from '../../heap/layout';
import { field, Word } from '../../sync/atomic';
import { CHECKED } from '../../sync/check';
import { Bucket, Columns, ONE_VERSION } from './bucket';

/** Full size is 16 to 28 KiB: a rebuild fits in the first-level cache and takes microseconds. */
export const MAX_ORDER: u32 = CHECKED ? 1 : 6;
/** Even a small map has 2^MIN_DEPTH segments, so that each shard of a cache has segments of its own. */
export const MIN_DEPTH: u32 = CHECKED ? 2 : 3;
/** Enough to fill 4 GiB with the smallest full-size segments. */
export const MAX_DEPTH: u32 = CHECKED ? 14 : 18;
/** Above these loads, in percent, an insert would usually have to displace. Buckets with fewer slots fill sooner. */
const NARROW_GROW_LOAD: u32 = 90;
const WIDE_GROW_LOAD: u32 = 85;
const SHRINK_LOAD: u32 = 20;
/** In the checked build the move counter starts just short of wrapping, as the buckets' versions do. */
const FIRST_MOVE: u32 = CHECKED ? u32.MAX_VALUE - 1 : 0;

/** The final value of a segment's lock, once the directory points elsewhere. No thread has this id. */
export const REPLACED: u32 = u32.MAX_VALUE;

/** A size code is an order and a variant. It fits in the low bits of a segment's aligned address. */
export class Size {
  @inline static code(order: u32, position: u32): u32 {
    return (order << 2) | (position >> 30);
  }
  /** The number of buckets outside the overflow chain. `code` is a size code or a whole directory entry. */
  @inline static buckets(code: u32): u32 {
    return ((4 | (code & 3)) << ((code >> 2) & 15)) - 1;
  }
  /** How many keys fit before the segment grows. */
  static capacity(shape: Shape, code: u32): u32 {
    const load = Columns.areNarrow(shape) ? NARROW_GROW_LOAD : WIDE_GROW_LOAD;
    return (Size.buckets(code) * Columns.slots(shape) * load) / 100;
  }
  /** The lowest order whose capacity is `count` or more, or the highest. */
  static orderFor(shape: Shape, position: u32, count: u32): u32 {
    let order: u32 = 0;
    while (order < MAX_ORDER && Size.capacity(shape, Size.code(order, position)) < count) order++;
    return order;
  }
}

/** Finds a key's buckets from its hash and its directory entry, which is a segment's address plus its size code. */
export class Locate {
  @inline static segment(entry: u32): Segment {
    return changetype<Segment>(<usize>(entry & ~(LINE - 1)));
  }
  @inline static home(entry: u32, hash: u64): Bucket {
    return Locate.segment(entry).bucket(Locate.homeIndex(entry, hash));
  }
  /** The key's second bucket, which is never the same as its home. */
  @inline static second(entry: u32, hash: u64): Bucket {
    const index = ((<u32>hash >> 16) * (Size.buckets(entry) - 1)) >> 16;
    return Locate.segment(entry).bucket(index + u32(index >= Locate.homeIndex(entry, hash)));
  }
  @inline private static homeIndex(entry: u32, hash: u64): u32 {
    return ((<u32>hash & 0xffff) * Size.buckets(entry)) >> 16;
  }
}

@unmanaged
export class Segment {
  private limboLink: u32;
  private lockWord: u32;
  private movesWord: u32;
  private growAtWord: u32;
  // Immutable.
  shrinkBelow: u32;
  sizeCode: u32;
  chainBuckets: u32;
  /** The segment holds the keys whose positions share their top `depth` bits with `start`. */
  depth: u32;
  start: u32;

  /** An empty segment, or null if the heap is full. */
  static create(shape: Shape, start: u32, depth: u32, order: u32, chain: u32, purpose: Purpose): Segment | null {
    const code = Size.code(order, start);
    const buckets = Size.buckets(code) + chain;
    const bytes = (1 + buckets) * LINE;
    const block = allocate(bytes, purpose);
    if (!block) return null;
    memory.fill(block, 0, bytes);
    const segment = changetype<Segment>(block);
    segment.growAtWord = Size.capacity(shape, code);
    if (depth > MIN_DEPTH || order > 0 || chain > 0) {
      segment.shrinkBelow = (buckets * Columns.slots(shape) * SHRINK_LOAD) / 100;
    }
    segment.sizeCode = code;
    segment.chainBuckets = chain;
    segment.depth = depth;
    segment.start = start;
    segment.movesWord = FIRST_MOVE;
    for (let index: u32 = 0; CHECKED && index < buckets; index++)
      segment.bucket(index).setPrivateState(-2 * ONE_VERSION);
    return segment;
  }

  @inline get address(): usize {
    return changetype<usize>(this);
  }
  /** 0, or the id of the thread that means to replace the segment, or `REPLACED`. See ../locks/segment-lock.ts. */
  @inline get lock(): Word<u32> {
    return field<Word<u32>, Segment>(this, offsetof<Segment>('lockWord'));
  }
  /** The number of keys outside the chain at which the segment grows. It changes only under the segment's lock. */
  @inline get growAt(): Word<u32> {
    return field<Word<u32>, Segment>(this, offsetof<Segment>('growAtWord'));
  }
  /** The move counter. Each displacement raises it half way through, which is how `SegmentCopy` notices one. */
  @inline get moves(): Word<u32> {
    return field<Word<u32>, Segment>(this, offsetof<Segment>('movesWord'));
  }
  /** Whether the segment has been retired. The directory then points elsewhere, and a writer must look again. */
  @inline get isReplaced(): bool {
    return this.lock.load() === REPLACED;
  }

  /**
   * Locks one of the segment's buckets from a state that the caller has loaded. Fails if the state has changed or the
   * segment is locked. The compare-and-swap and the load pair with those in `SegmentLock.tryAcquire`, so one of the two
   * threads sees the other.
   */
  @inline tryLockBucket(bucket: Bucket, state: u64): bool {
    if (!bucket.tryLock(state)) return false;
    if (this.lock.load() === 0) return true;
    bucket.unlockAs(state);
    return false;
  }

  @inline get displacements(): u32 {
    return this.moves.load() - FIRST_MOVE;
  }
  @inline get entry(): u32 {
    return <u32>this.address | this.sizeCode;
  }
  @inline get order(): u32 {
    return this.sizeCode >> 2;
  }
  /** How many positions the segment covers. */
  @inline get span(): u32 {
    return 1 << (32 - this.depth);
  }
  /** The overflow chain starts at this index. */
  @inline get hashedBuckets(): u32 {
    return Size.buckets(this.sizeCode);
  }
  @inline get allBuckets(): u32 {
    return this.hashedBuckets + this.chainBuckets;
  }
  @inline bucket(index: u32): Bucket {
    return changetype<Bucket>(this.address + LINE + index * LINE);
  }
  @inline indexOf(bucket: Bucket): u32 {
    return <u32>(bucket.address - this.address) / LINE - 1;
  }
  /** A bucket of the overflow chain that seems to have a free slot, or null. */
  roomInChain(shape: Shape): Bucket | null {
    for (let index = this.hashedBuckets; index < this.allBuckets; index++) {
      if (this.bucket(index).vacancies(shape)) return this.bucket(index);
    }
    return null;
  }
}
