// Retired blocks: those that are unlinked but may still have readers. They wait in a limbo, of which each thread slot
// has one. A limbo has two lists: the open list, to which its thread pushes, and the sealed list, which waits for a
// grace period. The lists are linked through the blocks' first words, so retiring never allocates and never fails.
//
// Both heads share one word, so a block is on exactly one list after every store. Any thread may collect (free the
// blocks of) any limbo, under that limbo's lock, so an idle or dead thread keeps no memory back.

import { field, Word, word32 } from '../sync/atomic';
import { CHECKED } from '../sync/check';
import { Lock } from '../sync/lock';
import { Self } from '../sync/self';
import { blockBytes } from './allocator';
import { Epoch } from './epoch';
import { Header } from './layout';
import { Thread } from './thread';

/** Set in a block's link if the blocks that it points to must be freed with it. */
const OWNS_BLOCKS: u32 = 1;
/** A thread collects after retiring this much. Each collection costs every reader a cache miss on the epoch. */
const COLLECT_AFTER_BYTES: u32 = CHECKED ? 1 : 16384;
/** A small block counts as this many bytes towards a collection, which bounds the work of one collection. */
const MIN_WEIGHT: u32 = 128;

let retiredSinceCollection: u32 = 0;

@unmanaged
export class Limbo {
  @inline static of(thread: Thread): Limbo {
    return changetype<Limbo>(thread.limbo);
  }

  /** The open list's head in the low half, and the sealed list's head in the high half. */
  @inline get lists(): Word<u64> {
    return field<Word<u64>, Limbo>(this, 0);
  }
  /** The sealed list's grace epoch, taken after the list was sealed; or 0. Guarded by the lock. */
  @inline private get graceEpoch(): Word<u64> {
    return field<Word<u64>, Limbo>(this, 8);
  }
  /** Running totals for statistics, each with one writer at a time. They wrap. */
  @inline private get bytesIn(): Word<u32> {
    return field<Word<u32>, Limbo>(this, 16);
  }
  @inline private get bytesOut(): Word<u32> {
    return field<Word<u32>, Limbo>(this, 20);
  }
  @inline get lock(): Lock {
    return field<Lock, Limbo>(this, 24);
  }

  /** Every block that was retired before this epoch has been freed. */
  @inline private get freedBefore(): Word<u64> {
    return field<Word<u64>, Limbo>(this, 32);
  }
  /** The epoch just before the sealed list was sealed. Guarded by the lock. */
  @inline private get sealedAt(): Word<u64> {
    return field<Word<u64>, Limbo>(this, 40);
  }

  /** Raised by the lock's holder as it takes a cleared map apart, which can take long. */
  @inline get progress(): Word<u32> {
    return field<Word<u32>, Limbo>(this, 48);
  }

  @inline get bytes(): u32 {
    const out = this.bytesOut.load();
    return this.bytesIn.load() - out;
  }
  /** The first sealed block, or 0. */
  @inline get first(): usize {
    return <usize>(this.lists.load() >> 32);
  }

  @inline static next(block: usize): usize {
    return word32(block).peek() & ~OWNS_BLOCKS;
  }
  @inline static ownsBlocks(block: usize): bool {
    return (word32(block).peek() & OWNS_BLOCKS) !== 0;
  }

  /** Whether `block` is at the head of either list. */
  startsWith(block: usize): bool {
    const lists = this.lists.load();
    return <usize>lists === block || <usize>(lists >> 32) === block;
  }

  push(block: usize, ownsBlocks: bool): void {
    const bytes = blockBytes(block);
    retiredSinceCollection += ownsBlocks ? COLLECT_AFTER_BYTES : min(max(bytes, MIN_WEIGHT), COLLECT_AFTER_BYTES);
    this.bytesIn.poke(this.bytesIn.peek() + bytes);
    while (true) {
      const lists = this.lists.load();
      word32(block).poke(<u32>lists | (ownsBlocks ? OWNS_BLOCKS : 0));
      if (this.lists.replace(lists, ((lists >> 32) << 32) | block)) return;
    }
  }

  /** Seals the open list if none is sealed. True if the sealed blocks can be freed. */
  prepareToFreeLocked(): bool {
    if (!this.first && !this.sealLocked()) return false;
    if (this.graceEpoch.peek() === 0) this.graceEpoch.poke(Epoch.advance());
    Self.blocker = Epoch.findReader(this.graceEpoch.peek());
    return Self.blocker === 0;
  }

  private sealLocked(): bool {
    this.graceEpoch.poke(0);
    while (true) {
      const epoch = Header.epoch.load();
      const lists = this.lists.load();
      if (lists === 0) {
        this.freedBefore.store(epoch);
        return false;
      }
      if (!this.lists.replace(lists, lists << 32)) continue;
      this.sealedAt.poke(epoch);
      return true;
    }
  }

  /** Call once the sealed list is empty and its last block is freed. */
  noteFreedLocked(): void {
    this.freedBefore.store(max(this.freedBefore.peek(), this.sealedAt.peek()));
  }

  /** Whether every block that was retired here in or before the grace epoch has been freed. */
  isFreedUpTo(graceEpoch: u64): bool {
    return this.freedBefore.load() > graceEpoch;
  }

  /** Takes the first sealed block off its list. A kill before the caller frees the block leaks it. */
  dropLocked(block: usize): void {
    const change = (<u64>(block ^ Limbo.next(block))) << 32;
    this.lists.xor(change);
    this.bytesOut.poke(this.bytesOut.peek() + blockBytes(block));
  }

  /** Corrects the byte totals, in case a thread was killed between changing a list and changing its total. */
  recountLocked(): void {
    const counted = this.bytesIn.load();
    const lists = this.lists.load();
    this.bytesOut.poke(counted - listBytes(<usize>lists) - listBytes(<usize>(lists >> 32)));
  }
}

function listBytes(block: usize): u32 {
  let bytes: u32 = 0;
  for (; block; block = Limbo.next(block)) bytes += blockBytes(block);
  return bytes;
}

/** Frees an unlinked block once its readers have left. Readers must not use its first word. */
export function retire(block: usize): void {
  Limbo.of(Thread.current).push(block, false);
}

/** As `retire`, for a map's directory, whose segments and records are to be freed with it. */
export function retireTree(root: usize): void {
  Limbo.of(Thread.current).push(root, true);
}

export function collectionIsDue(): bool {
  return retiredSinceCollection >= COLLECT_AFTER_BYTES;
}

export function noteCollection(): void {
  retiredSinceCollection = 0;
}

export function retiredBytes(): u64 {
  let bytes: u64 = 0;
  for (let index: u32 = 0, end = Header.slotsUsed.load(); index < end; index++) {
    const limbo = Limbo.of(Thread.at(index));
    if (limbo.lists.load()) bytes += limbo.bytes;
  }
  return bytes;
}
