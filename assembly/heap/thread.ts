// Thread slots. A slot holds all that other threads need to know about its thread: whether it is
// reading, what it has retired, and enough about its current write to finish or undo it.

import { Layout, Life, Limit, Scratch, Status } from '../abi';
import { field, Word } from '../sync/atomic';
import { Self } from '../sync/self';
import { Header, Region, storeMax, ZERO_WORD } from './layout';

const ID_MASK: u32 = (1 << 30) - 1;

/**
 * A thread slot's ownership is one word, so that a thread is either unknown or fully recoverable. Bits 0-1 are the
 * slot's `Life`, bits 2-31 the thread's id, and the rest its host id: the number by which its runtime knows it.
 */
export class Ownership {
  @inline static life(ownership: u64): Life {
    return <Life>(ownership & 3);
  }
  @inline static id(ownership: u64): u32 {
    return <u32>ownership >> 2;
  }
  @inline static hostId(ownership: u64): u32 {
    return <u32>(ownership >> 32);
  }
  @inline static withLife(ownership: u64, life: Life): u64 {
    return (ownership & ~(<u64>3)) | <u64>life;
  }
}

/**
 * A thread slot. Its `Life`, in the `ownership` word, moves like this:
 *
 * - Free to Running: a thread attaches, and gets a new id (`tryClaimSlot`).
 * - Running to Free: the thread detaches, having released all that it held (`heapDetach`).
 * - Running to Dead: another thread learns that it has stopped (`threadMarkDead`), or it detaches while the heap is too
 *   full for it to release everything.
 * - Dead to Free: a rescuer has released all that the thread held (`heapRecoverDead`).
 * - Dead to Running: only in `heapRecoverAll`, whose caller borrows a dead thread's slot.
 *
 * A Running thread may also have abandoned a call; sync/call-state.ts has those states.
 */
@unmanaged
export class Thread {
  /** The calling thread's slot. */
  static current: Thread = changetype<Thread>(0);

  @inline static at(index: u32): Thread {
    return changetype<Thread>(Layout.HeaderBytes + index * Layout.ThreadSlotBytes);
  }
  /** Ids count from 1, and rise by `Limit.Threads` each time that a slot is used again. */
  @inline static indexOf(id: u32): u32 {
    return (id - 1) & (Limit.Threads - 1);
  }

  @inline get index(): u32 {
    return <u32>(changetype<usize>(this) - Layout.HeaderBytes) / Layout.ThreadSlotBytes;
  }

  // The first cache line, which the thread writes in every operation.

  /** The epoch in which the operation under way began, or 0. */
  @inline get pin(): Word<u64> {
    return field<Word<u64>, Thread>(this, 0);
  }
  /** The epoch in which the user's outermost read section began, or 0. */
  @inline get section(): Word<u64> {
    return field<Word<u64>, Thread>(this, 8);
  }
  /** 48 bytes; see map/recovery/journal.ts. */
  @inline get journal(): usize {
    return changetype<usize>(this) + 16;
  }

  // The other cache lines.

  /** 64 bytes; see limbo.ts. */
  @inline get limbo(): usize {
    return changetype<usize>(this) + 64;
  }
  /** 64 bytes of `Event` counters. The slot's later owners continue the counts. */
  @inline get events(): usize {
    return changetype<usize>(this) + 128;
  }
  @inline get ownership(): Word<u64> {
    return field<Word<u64>, Thread>(this, Layout.Ownership);
  }
  /**
   * The rescuer's claim, or 0. The rescuer is the thread that is ending this thread's call or recovering it. The claim
   * has the rescuer's id in its low half, and the rescuer's call state in its high half.
   */
  @inline get rescuer(): Word<u64> {
    return field<Word<u64>, Thread>(this, 256);
  }
  /** The address of the first shard of the cache in which the thread may hold shard locks, or 0. */
  @inline get shards(): Word<u32> {
    return field<Word<u32>, Thread>(this, 268);
  }
  @inline get callState(): Word<u32> {
    return field<Word<u32>, Thread>(this, Layout.CallState);
  }

  @inline get blockedOn(): Word<u32> {
    return field<Word<u32>, Thread>(this, Layout.BlockedOn);
  }
  /** If processes share the heap: the bindings' number for the thread's process. Otherwise 0. */
  @inline get process(): Word<u64> {
    return field<Word<u64>, Thread>(this, 288);
  }

  /** 12 bytes; see map/layout/key-count.ts. */
  @inline get countNote(): usize {
    return changetype<usize>(this) + 320;
  }

  /** While the thread is blocked on another thread's user code: that other thread's id. See deadlock.ts. */
  @inline get waitsFor(): Word<u32> {
    return field<Word<u32>, Thread>(this, 204);
  }
  /** The address of the word that the wait depends on in the high half, and its value in the low half; or 0. */
  @inline get waitsOn(): Word<u64> {
    return field<Word<u64>, Thread>(this, 208);
  }

  /** The owner's id, once the runtime is sure to give notice of its death. */
  @inline get trackedId(): Word<u32> {
    return field<Word<u32>, Thread>(this, 216);
  }
  /** The host ids of the threads that this one cannot outlive. */
  @inline ancestor(index: u32): Word<u32> {
    return field<Word<u32>, Thread>(this, 224 + (index << 2));
  }

  // The slot's last eight bytes belong to the bindings; see bindings/recovery/heartbeat.ts.

  @inline isRunning(id: u32): bool {
    const ownership = this.ownership.load();
    return Ownership.id(ownership) === id && Ownership.life(ownership) === Life.Running;
  }

  @inline get id(): u32 {
    return Ownership.id(this.ownership.load());
  }
}

/** Tells this instance of the core which thread it runs on. */
export function useSlot(id: u32, mayBlock: bool): void {
  const index = Thread.indexOf(id);
  Thread.current = Thread.at(index);
  Region.scratch = Region.scratchAreas + index * Scratch.Bytes;
  Self.id = id;
  Self.slotNumber = index + 1;
  Self.mayBlock = mayBlock;
  Self.lockTimeoutAddress = changetype<usize>(Thread.current) + Layout.LockTimeout;
  Self.events = Thread.current.events;
  Self.zeroWord = ZERO_WORD;
}

/** The id that the slot's next owner gets. */
export function nextId(index: u32, ownership: u64): u32 {
  const previous = Ownership.id(ownership);
  const id = (previous + Limit.Threads) & ID_MASK;
  return previous === 0 || id === 0 ? index + 1 : id;
}

/** Takes the slot for the calling thread, if the slot is free and its ownership word still equals `ownership`. */
export function tryClaimSlot(index: u32, ownership: u64, hostId: u32, mayBlock: bool): bool {
  if (Ownership.life(ownership) !== Life.Free) return false;
  const id = nextId(index, ownership);
  // `slotsUsed` is raised first, because a scan of the slots must not miss a thread that can already be pinned.
  storeMax(Header.slotsUsed, index + 1);
  const claimed = ((<u64>hostId) << 32) | ((<u64>id) << 2) | <u64>Life.Running;
  if (!Thread.at(index).ownership.replace(ownership, claimed)) return false;
  useSlot(id, mayBlock);
  store<f64>(Self.lockTimeoutAddress, Header.settings.lockTimeout);
  Header.announceChange();
  return true;
}

/** Takes a free slot for the calling thread. */
export function claimSlot(hostId: u32, mayBlock: bool): Status {
  for (let index: u32 = 0; index < Header.settings.maxThreads; index++) {
    if (tryClaimSlot(index, Thread.at(index).ownership.load(), hostId, mayBlock)) return Status.Ok;
  }
  return Status.ThreadLimit;
}

export function countThreads(): u32 {
  let count: u32 = 0;
  for (let index: u32 = 0, end = Header.slotsUsed.load(); index < end; index++) {
    if (Ownership.life(Thread.at(index).ownership.load()) === Life.Running) count++;
  }
  return count;
}
