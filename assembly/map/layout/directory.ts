// The directory (extendible hashing): 2^depth entries, indexed by the top bits of a key's hash. A
// segment of lower depth fills several neighbouring entries. A map's root is the directory's
// address. The root's low six bits hold the shift that turns a hash into an index.
//
// Directory entries change under the map's directory lock, with one atomic store each. Each key has exactly one
// directory entry, so the key changes segment at one instant, however far a replacement has got.

import { Layout, Shape } from '../../abi';
import { allocate, blockBytes, Purpose } from '../../heap/allocator';
import { CLOSED_DIRECTORY, EMPTY_DIRECTORY, EMPTY_SEGMENT, LINE, roundUp } from '../../heap/layout';
import { field, Word, word32 } from '../../sync/atomic';
import { KeyCount } from './key-count';
import { Locate, Segment } from './segment';

/** The root of a map that has no segments: a new or cleared one. */
export const EMPTY_ROOT: u32 = <u32>EMPTY_DIRECTORY | 63;

@unmanaged
export class Directory {
  private limboLink: u32;
  depth: u32;
  shape: Shape;
  private dismantledWord: u32;
  /** Shared with the directory's copies. Null in a static directory, and while a directory is being made or freed. */
  keyCount: KeyCount | null;

  /** A directory whose entries are all 0, or null if the heap is full. */
  static create(shape: Shape, depth: u32, purpose: Purpose): Directory | null {
    const bytes = <u32>roundUp(LINE + (4 << depth), LINE);
    const block = allocate(bytes, purpose);
    if (!block) return null;
    memory.fill(block, 0, bytes);
    const directory = changetype<Directory>(block);
    directory.depth = depth;
    directory.shape = shape;
    return directory;
  }

  /** Sets up the two directories in the heap's header, in which every lookup misses. */
  static formatStatic(): void {
    Directory.formatEmpty(changetype<Directory>(EMPTY_DIRECTORY));
    Directory.formatEmpty(changetype<Directory>(CLOSED_DIRECTORY));
  }

  private static formatEmpty(directory: Directory): void {
    directory.depth = 1;
    directory.entry(0).store(<u32>EMPTY_SEGMENT);
    directory.entry(1).store(<u32>EMPTY_SEGMENT);
  }

  /** Whether the root is that of an empty or a destroyed map, whose directory is in the heap's header. */
  @inline static isStatic(root: u32): bool {
    return root < <u32>Layout.HeaderBytes;
  }
  /** The counts of the map's keys. The root must not be static. */
  @inline static keyCountOf(root: u32): KeyCount {
    return changetype<KeyCount>(Directory.of(root).keyCount);
  }
  @inline static of(root: u32): Directory {
    return changetype<Directory>(<usize>(root & ~(LINE - 1)));
  }
  /** The directory entry for a hash. `hash >> root` works because a shift uses only the low six bits of its count. */
  @inline static lookup(root: u32, hash: u64): u32 {
    return Directory.of(root)
      .entry(<u32>(hash >> root))
      .load();
  }

  @inline get address(): usize {
    return changetype<usize>(this);
  }
  @inline get root(): u32 {
    return <u32>this.address | (64 - this.depth);
  }
  /** The bytes that the directory and its `KeyCount` take of the heap. The directory must not be static. */
  get bytes(): u32 {
    return blockBytes(this.address) + blockBytes(changetype<usize>(this.keyCount));
  }
  @inline get length(): u32 {
    return 1 << this.depth;
  }
  /** While `dismantle` frees the directory's contents: the entries before this index have been freed. */
  @inline get dismantled(): Word<u32> {
    return field<Word<u32>, Directory>(this, offsetof<Directory>('dismantledWord'));
  }
  @inline entry(index: u32): Word<u32> {
    return word32(this.address + LINE + (index << 2));
  }
  @inline indexOf(position: u32): u32 {
    return position >> (32 - this.depth);
  }
  @inline segmentAt(index: u32): Segment {
    return Locate.segment(this.entry(index).load());
  }

  /** The index after the run of entries, starting at `index`, that point to `segment`. */
  endOfRun(index: u32, segment: Segment): u32 {
    do index++;
    while (index < this.length && this.segmentAt(index) === segment);
    return index;
  }

  /** Points the directory at a new segment. The stores publish its contents, and pair with the load in `lookup`. */
  installLocked(segment: Segment): void {
    const first = this.indexOf(segment.start);
    const end = first + (1 << (this.depth - segment.depth));
    for (let index = first; index < end; index++) this.entry(index).store(segment.entry);
  }

  /** Whether half as many entries would do. It looks near `position` first, where a difference is likeliest. */
  isTwiceTooLongLocked(position: u32): bool {
    const near = this.indexOf(position) & ~1;
    for (let i: u32 = 0; i < this.length; i += 2) {
      const index = (near + i) & (this.length - 1);
      if (this.entry(index).peek() !== this.entry(index + 1).peek()) return false;
    }
    return true;
  }

  /** A directory of the given depth with the same mapping, or null if the heap is full. */
  copyLocked(depth: u32, purpose: Purpose): Directory | null {
    const copy = Directory.create(this.shape, depth, purpose);
    if (!copy) return null;
    copy.keyCount = this.keyCount;
    for (let index: u32 = 0; index < copy.length; index++) {
      store<u32>(copy.entry(index).address, this.entry(this.indexOf(index << (32 - depth))).peek());
    }
    return copy;
  }
}
