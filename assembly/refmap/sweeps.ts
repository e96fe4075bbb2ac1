// The operations that visit all of a RefMap's entries: releasing a stopped thread's references, finishing the entries
// that it left, counting, and destroying.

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

/** Set in `RefMapState.miscounted` once a change may have gone uncounted. The lower bits count walks under way. */
const MISCOUNTED_FOR_GOOD: u32 = 1 << 31;
/** The bits of `Scratch.Undo` that are flags. The rest are an entry's address. */
const UNDO_FLAGS: u32 = Undo.Reference | Undo.Init | Undo.Uninit;

/**
 * Visits entries, a range of positions at a time. It pins for each range, and overwrites `Registers.keyBytes` and
 * `Registers.valueBytes`.
 */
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

  /** The next entry, or null at the end. After null, the thread is no longer pinned. */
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
 * Drops a thread's references. If the thread has `stopped`, this also ends its callbacks, as `Entry.giveUpDuty`
 * describes. It takes no lock, and can be repeated. Returns false if it could not visit every entry.
 */
export function releaseReferences(map: Named, thread: Thread, id: u32, stopped: bool): bool {
  const mapState = RefMapState.of(map);
  if (Journal.of(thread).counting.peek()) mapState.miscounted.or(MISCOUNTED_FOR_GOOD);
  // The count is marked as unreliable for the length of the walk. A rescuer need not have this map open, so if it died
  // between changing an entry and counting it, its own recovery would not visit the map.
  mapState.miscounted.add(1);
  Walk.start(0);
  for (let entry = Walk.next(map); entry; entry = Walk.next(map)) {
    if (!stopped && !State.isLive(entry.state.load())) continue;
    while (entry.holders.remove(thread));
    // This is done for every entry, because the thread may have stopped just after giving up its holder slot.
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
 * Gives up what an abandoned call had noted in `Scratch.Undo`. It runs no callback, so dropping the last reference
 * leaves an orphan. The entry may have been freed by now, so this searches for it instead of using its address.
 */
export function refMapAbandon(map: Named, undo: u32): void {
  const mapState = RefMapState.of(map);
  if (Journal.current.counting.peek()) mapState.miscounted.or(MISCOUNTED_FOR_GOOD);
  Journal.current.counting.poke(0);
  Walk.start(0);
  for (let entry = Walk.next(map); entry; entry = Walk.next(map)) {
    if (entry.address !== (undo & ~UNDO_FLAGS)) continue;
    entry.wakeWaiters();
    const duty = State.phase(entry.state.load()) === Phase.Init ? Undo.Init : Undo.Uninit;
    if (undo & duty && entry.giveUpDuty(Self.id)) continue;
    if (undo & Undo.Reference && !entry.holders.dropIfShared()) entry.holders.remove(Thread.current);
    // If this call is cut short as well, its repetition must not drop the reference a second time.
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
 * Removes Gone entries from position `from` on, and stops with `Status.MustUninit` at the first orphan that it adopts.
 * That entry is then the result, its key is in `Registers`, and the report says where to continue. If a lock cannot be
 * taken, it leaves the Gone entries to a new cleanup request, and still looks for orphans.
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
      // Unlinking put the entry's key in `Registers`, over the listing, so the range must be listed again.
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

/** The number of live entries, or a negative `Status`. */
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
 * Destroys the map if it has no entry, and otherwise returns `Status.Present`. It marks the gate with this thread's id,
 * looks for entries, and then shuts the gate by compare-and-swap. A thread that adds an entry meanwhile clears the
 * mark, so that the swap fails.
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
    // A thread whose insert met the shut gate may have destroyed the map already.
    const status = pinAndDropContents(map, CLOSED_ROOT);
    return status === Status.Closed ? Status.Ok : status;
  }
  return pinAndDropContents(map, CLOSED_ROOT);
}
