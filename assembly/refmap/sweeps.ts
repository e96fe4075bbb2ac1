// What has to visit all of a RefMap's entries: releasing a stopped thread's references, finishing
// the entries that it left, counting, and destroying.

import { Listing, Phase, Status, Undo } from '../abi';
import { Epoch } from '../heap/epoch';
import { CLOSED_ROOT, Named } from '../heap/names';
import { Registers } from '../heap/scratch';
import { Thread } from '../heap/thread';
import { Listed, ListedRow, listPinned } from '../map/list/cursor';
import { Journal } from '../map/recovery/journal';
import { finish, pinAndDropContents } from '../map/write/write';
import { Self } from '../sync/self';
import { Entry, State } from './entry';
import { GATE_OPEN, GATE_SHUT, RefMapState } from './map-state';
import { adopt, loadKey, unlinkWithRetries } from './references';

/** Visits entries, a range at a time. It pins for each range, and uses the key's and the value's bytes. */
export class Walk {
  /** Where the current range began. */
  static from: u64 = 0;
  /** Negative if the walk ended early. */
  static status: Status = Status.Ok;
  private static row: u32 = 0;

  static start(from: u64): void {
    Listed.count = Walk.row = 0;
    Listed.end = from;
    Walk.status = Status.Ok;
  }

  /** Null at the end, and then the thread is no longer pinned. */
  static next(map: Named): Entry | null {
    while (Walk.row === Listed.count) {
      finish();
      if (Listed.end >> 32 || Walk.status < Status.Ok) return null;
      Walk.from = Listed.end;
      Walk.row = 0;
      Epoch.pin();
      Walk.status = listPinned(map, <u32>Walk.from, u32.MAX_VALUE);
    }
    return changetype<Entry>(<usize>(ListedRow.at(Listed.rows, Walk.row++).value >> 32));
  }
}

/**
 * Drops a thread's references. If it has `stopped`, also takes over its callbacks: an `init` counts
 * as failed, an `uninit` that had begun as done, and one that had not goes to another thread.
 * Takes no lock, and can be repeated. False if it could not see every entry.
 */
export function releaseReferences(map: Named, thread: Thread, id: u32, stopped: bool): bool {
  const mapState = RefMapState.of(map);
  if (Journal.of(thread).counting.peek()) mapState.miscounted.or(1 << 31);
  // A rescuer need not have the map open, and then its own death would not lead anyone back here.
  mapState.miscounted.add(1);
  Walk.start(0);
  for (let entry = Walk.next(map); entry; entry = Walk.next(map)) {
    if (!stopped && !State.isLive(entry.state.load())) continue;
    while (entry.holders.remove(thread));
    // Not only where it had a holder slot: it may have stopped just after giving one up.
    if (!entry.giveUpDuty(id)) entry.tryDoom(map, State.of(Phase.Orphan, 0));
  }
  mapState.miscounted.add(-1);
  mapState.cleanupRequests.add(1);
  return Walk.status !== Status.HeapFull;
}

/** Drops the calling thread's references, before it detaches. */
export function refMapReleaseAll(map: Named): void {
  releaseReferences(map, Thread.current, Self.id, false);
}

/**
 * Gives up the undo record that an abandoned call had. It runs no callback: a last reference leaves an orphan.
 * The entry may be gone by now, so it is looked for, and not just used.
 */
export function refMapAbandon(map: Named, undo: u32): void {
  const mapState = RefMapState.of(map);
  if (Journal.current.counting.peek()) mapState.miscounted.or(1 << 31);
  Journal.current.counting.poke(0);
  Walk.start(0);
  for (let entry = Walk.next(map); entry; entry = Walk.next(map)) {
    if (entry.address !== (undo & ~7)) continue;
    entry.wakeWaiters();
    const duty = State.phase(entry.state.load()) === Phase.Init ? Undo.Init : Undo.Uninit;
    if (undo & duty && entry.giveUpDuty(Self.id)) continue;
    if (undo & Undo.Reference && !entry.holders.dropIfShared()) entry.holders.remove(Thread.current);
    // Should this call be cut short as well, the reference must not be dropped twice.
    Registers.setUndo(entry.address);
    entry.tryDoom(map, State.of(Phase.Orphan, 0));
  }
  mapState.cleanupRequests.add(1);
}

export function refMapCleanupRequests(map: Named): u32 {
  return RefMapState.of(map).cleanupRequests.load();
}

export function refMapOfferUninit(map: Named): void {
  RefMapState.of(map).hasUninit.store(1);
}

/**
 * Removes Gone entries from position `from` on, and stops at the first orphan that it adopts, with
 * `Status.MustUninit`. The entry is then the result, its key is in the registers, and the report
 * says where to go on. If a lock is not to be had, it leaves the Gone entries as a new cleanup request, and still looks for orphans.
 */
export function refMapSweep(map: Named, from: u32, hasUninit: bool): Status {
  const mayAdopt = hasUninit || !RefMapState.of(map).hasUninit.load();
  let isStuck = false;
  Walk.start(from);
  for (let entry = Walk.next(map); entry; entry = Walk.next(map)) {
    const phase = State.phase(entry.state.load());
    if (phase === Phase.Gone && !isStuck) {
      isStuck = !unlinkWithRetries(map, entry);
      if (isStuck) RefMapState.of(map).cleanupRequests.add(1);
      // Its key has overwritten the listing.
      Walk.start(Walk.from);
    } else if (phase === Phase.Orphan && mayAdopt && adopt(entry)) {
      finish();
      loadKey(map, entry);
      Registers.setResult(entry.identity);
      Registers.report(Listing.End, <f64>Walk.from);
      return Status.MustUninit;
    }
  }
  return Walk.status;
}

/** The number of live entries, or a failure. */
export function refMapSize(map: Named): i32 {
  if (map.isClosed) return Status.Closed;
  const mapState = RefMapState.of(map);
  if (!mapState.miscounted.load()) return max(0, <i32>mapState.live.load());
  let size = 0;
  Walk.start(0);
  for (let entry = Walk.next(map); entry; entry = Walk.next(map)) size += i32(State.isLive(entry.state.load()));
  return Walk.status < Status.Ok ? Walk.status : size;
}

/**
 * Destroys the map if it has no entry, and otherwise returns `Status.Present`. It marks the gate,
 * looks, and then shuts the gate; a thread that adds an entry meanwhile wipes the mark.
 */
export function refMapDestroy(map: Named): Status {
  const gate = RefMapState.of(map).gate;
  for (let seen = gate.load(); seen !== GATE_SHUT; seen = gate.load()) {
    if (!gate.replace(seen, Self.id)) continue;
    Walk.start(0);
    if (Walk.next(map)) {
      finish();
      gate.replace(Self.id, GATE_OPEN);
      return Status.Present;
    }
    if (Walk.status < Status.Ok) return Walk.status;
    if (!gate.replace(Self.id, GATE_SHUT)) continue;
    // A thread that has run into the shut gate may have finished the job already.
    const status = pinAndDropContents(map, CLOSED_ROOT);
    return status === Status.Closed ? Status.Ok : status;
  }
  return pinAndDropContents(map, CLOSED_ROOT);
}
