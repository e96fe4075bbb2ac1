// The checked build's verifier: walks everything in a heap at rest, asserts the invariants, and
// compares the blocks that it reached with those that the allocator has handed out.

import { Kind, Scratch, Shape } from '../abi';
import { Cache, VECTORS } from '../cache/layout';
import { blockBytes, POISON } from '../heap/allocator';
import { SizeClass } from '../heap/classes';
import { Epoch } from '../heap/epoch';
import { Header, Region } from '../heap/layout';
import { Limbo } from '../heap/limbo';
import { Named, nextNamed } from '../heap/names';
import { nextPage } from '../heap/pages';
import { copyWords, Registers } from '../heap/scratch';
import { Anchor, FRESH } from '../heap/span';
import { Spans, usedBytes } from '../heap/survey';
import { Thread } from '../heap/thread';
import { Invariant } from '../invariants';
import { Bucket, Columns } from '../map/layout/bucket';
import { Directory } from '../map/layout/directory';
import { Hash } from '../map/layout/hash';
import { Record } from '../map/layout/record';
import { Locate, Segment } from '../map/layout/segment';
import { Table } from '../map/layout/table';
import { hasEarlierCopy } from '../map/list/cursor';
import { Lookup } from '../map/read/lookup';
import { Journal } from '../map/recovery/journal';
import { countAllKeys } from '../map/resize/occupancy';
import { Entry, State } from '../refmap/entry';
import { Holders } from '../refmap/holders';
import { Check } from '../sync/check';
import { reached } from '../sync/host';
import { verifyCache } from './verify-cache';

let reachedBytes: u64 = 0;

/** Verifies the heap, and returns the bytes that are allocated but that nothing points to. */
export function heapVerify(): f64 {
  reachedBytes = 0;
  verifySlabs();
  const holders = Header.namesLock.holder | Header.compactorLock.holder;
  Check.that(
    holders === 0 && (Header.fence.load() === 0 || Header.mustEmptySpare.load() !== 0),
    Invariant.NoLockIsHeld,
    0,
  );
  for (let index: u32 = 0; index < Header.slotsUsed.load(); index++) verifyThread(Thread.at(index));
  Epoch.pin();
  for (let object = nextNamed(null); object; object = nextNamed(object)) {
    reach(changetype<usize>(object));
    if (!Directory.isStatic(object.root.load())) verifyMap(object);
    if (object.kind === Kind.Cache) reachCache(object);
  }
  Epoch.unpin();
  return <f64>usedBytes() - <f64>reachedBytes;
}

function reach(block: usize): void {
  const page = Region.pageOf(block);
  const claimed = block >= Region.arena && nextPage(page, page + 1, true) === page;
  // No live block has poison in its second word.
  const allocated = claimed && blockBytes(block) > 0 && load<u32>(block, 4) !== <u32>POISON * 0x01010101;
  Check.that(allocated, Invariant.ReachableBlockIsAllocated, block);
  Check.that(reached(block), Invariant.BlockHasOneOwner, block);
  reachedBytes += blockBytes(block);
}

function verifySlabs(): void {
  for (let page: u32 = 0; Spans.next(page, Region.end); page = Spans.end) {
    const anchor = Spans.anchor;
    const start = Region.addressOf(Spans.page);
    Check.that(nextPage(Spans.page, Spans.end, false) === Spans.end, Invariant.PagesAreClaimed, start);
    if (!Anchor.isSlab(anchor)) continue;
    let freed: u32 = 0;
    let head = Anchor.head(anchor);
    for (; !(head & FRESH) && head < Spans.bytes && freed < Spans.bytes; freed++) head = load<u32>(start + head);
    const handedOut = (head & ~FRESH) / SizeClass.blockBytes(Anchor.kind(anchor));
    Check.that(handedOut === freed + Anchor.used(anchor), Invariant.FreeListMatchesCount, start);
  }
}

function verifyThread(thread: Thread): void {
  const journal = Journal.of(thread);
  const notes = journal.segment.peek() | journal.buddy.peek() | journal.publishing.peek() | journal.committed.peek();
  const blocks =
    journal.low.peek() | journal.high.peek() | journal.staged.peek() | journal.draft.peek() | journal.copy.peek();
  Check.that(
    (notes | blocks | thread.shards.peek()) === 0 && thread.pin.load() === 0,
    Invariant.JournalIsClear,
    thread.journal,
  );
  const limbo = Limbo.of(thread);
  Check.that(limbo.lock.holder === 0, Invariant.NoLockIsHeld, thread.limbo);
  const lists = limbo.lists.load();
  reachList(<usize>lists);
  reachList(<usize>(lists >> 32));
}

function reachList(block: usize): void {
  for (; block; block = Limbo.next(block)) {
    if (Limbo.ownsBlocks(block)) reachTree(changetype<Directory>(block));
    else reach(block);
  }
}

function reachTree(directory: Directory): void {
  reach(directory.address);
  if (directory.keyCount) reach(changetype<usize>(directory.keyCount));
  for (let index = directory.dismantled.peek(); index < directory.length; ) {
    const segment = directory.segmentAt(index);
    reach(segment.address);
    for (let at: u32 = 0; Columns.holdRecords(directory.shape) && at < segment.allBuckets; at++) {
      const bucket = segment.bucket(at);
      for (let slots = bucket.occupied; slots; slots &= slots - 1) {
        reach(<usize>bucket.peekValue(directory.shape, ctz(slots)));
      }
    }
    index = directory.endOfRun(index, segment);
  }
}

function verifyMap(map: Named): void {
  const directory = Directory.of(map.root.load());
  Check.that(Table.of(map).lock.holder === 0, Invariant.NoLockIsHeld, map.body);
  reachTree(directory);
  let count: u32 = 0;
  for (let index: u32 = 0; index < directory.length; ) {
    const segment = directory.segmentAt(index);
    const end = directory.endOfRun(index, segment);
    const placed =
      directory.entry(index).load() === segment.entry &&
      directory.indexOf(segment.start) === index &&
      end - index === (<u32>1) << (directory.depth - segment.depth);
    Check.that(placed && !segment.isReplaced, Invariant.DirectoryMatchesSegments, segment.address);
    Check.that(segment.lock.load() === 0, Invariant.NoLockIsHeld, segment.address);
    verifySegment(map, segment);
    count += countAllKeys(segment);
    index = end;
  }
  Check.that(count === Directory.keyCountOf(directory.root).size, Invariant.CountMatchesSlots, directory.address);
}

function verifySegment(map: Named, segment: Segment): void {
  const shape = map.shape;
  for (let index: u32 = 0; index < segment.allBuckets; index++) {
    const bucket = segment.bucket(index);
    Check.that(Bucket.holderOf(bucket.state.load()) === 0, Invariant.NoLockIsHeld, bucket.address);
    for (let slots = bucket.occupied; slots; slots &= slots - 1) {
      const key = bucket.peekKey(shape, ctz(slots));
      const column = bucket.peekValue(shape, ctz(slots));
      const hash = Hash.of(map, key);
      Check.that(Hash.position(hash) - segment.start < segment.span, Invariant.KeyIsInItsSegment, bucket.address);
      if (shape & Shape.RecordKey) {
        const record = Record.at(column);
        copyWords(Registers.keyBytes, record.key, record.keyBytes);
        store<u32>(Region.scratch + Scratch.Key, record.keyBytes);
        Check.that(Lookup.registerKey(map, shape) === key, Invariant.KeyMatchesItsHash, record.address);
      }
      const found = Lookup.find(map.root.load(), shape, key, hash) && Lookup.found === column;
      const duplicate =
        bucket !== Locate.home(segment.entry, hash) && hasEarlierCopy(shape, segment.entry, bucket, key, column, hash);
      Check.that(found && !duplicate, Invariant.KeyIsFoundInItsSlot, bucket.address);
      if (map.kind === Kind.RefMap) verifyEntry(changetype<Entry>(Record.at(column).value));
    }
  }
}

function reachCache(map: Named): void {
  const cache = Cache.of(map);
  const shards = cache.shardCount;
  for (let index: u32 = 0; index !== shards * VECTORS; index++) {
    const vector = cache.shard(index / VECTORS).vector(index % VECTORS);
    if (vector.block.peek()) reach(vector.block.peek());
  }
  verifyCache(map);
}

function verifyEntry(entry: Entry): void {
  const value = entry.value.address;
  if (value) reach(value);
  for (let block: Holders | null = entry.holders; block; block = block.next) {
    if (block !== entry.holders) reach(changetype<usize>(block));
  }
  if (State.isLive(entry.state.load()))
    Check.that(value !== 0 && entry.holders.any, Invariant.ReferenceIsHeld, entry.address);
}
