// Taking and dropping references to a RefMap's entries. The bindings run `init` and `uninit` between these calls, so no
// lock or pin is held around either.
//
// Each call notes what the thread has gained in `Scratch.Undo`, so that `refMapAbandon` can give it up after a stack
// overflow. The stack overflows only on entering a function, so no call may come between a gain and its note.

import { AcquireMode, Op, Phase, Scratch, Shape, Status, Undo } from '../abi';
import { allocate, blockBytes, Purpose } from '../heap/allocator';
import { Epoch } from '../heap/epoch';
import { PAGE_SHIFT, Region } from '../heap/layout';
import { retire } from '../heap/limbo';
import { CLOSED_ROOT, Named } from '../heap/names';
import { copyWords, Registers } from '../heap/scratch';
import { Thread } from '../heap/thread';
import { Invariant } from '../invariants';
import { hashOf } from '../map/layout/hash';
import { Record } from '../map/layout/record';
import { Lookup } from '../map/read/lookup';
import { Read } from '../map/read/read';
import { discard, Journal } from '../map/recovery/journal';
import { dropContents } from '../map/resize/publish';
import { Retry } from '../map/write/retry';
import { finish, tryStage, unstage, writePinned } from '../map/write/write';
import { Check } from '../sync/check';
import { Self } from '../sync/self';
import { Entry, State } from './entry';
import { GATE_OPEN, GATE_SHUT, RefMapState } from './map-state';

/**
 * Looks for the key in `Registers`. The result is an entry's identity, and the status says what the thread now has:
 *
 * - `Present`: a reference.
 * - `MustInit`, `MustUninit`: the entry, and the duty to run that callback.
 * - `Busy`: something to sleep on. If the entry is in `init`, the thread also holds a reference in advance, so that the
 *   entry cannot come and go before the thread wakes; otherwise the result is 0. Pass the result back in
 *   `Scratch.Expected`, with `AcquireMode.Resume` or `AcquireMode.GiveUp`.
 */
export function refMapAcquire(map: Named, mode: AcquireMode): Status {
  const key = Lookup.registerKey(map, map.shape);
  const awaited = mode >= AcquireMode.Resume ? Registers.read(Scratch.Expected, true) : 0;
  Epoch.pin();
  while (Retry.shouldRepeat(attempt(map, key, mode, awaited)) || Retry.status === Status.Retry) {
    discard(Journal.current.staged);
    // Each attempt pins afresh, so that long contention does not keep memory from being freed.
    Epoch.pin();
  }
  const status = Retry.status;
  if (status <= Status.Absent) Registers.setUndo(0);
  if (status === Status.Present) Epoch.unpin();
  else finish();
  return status;
}

/** A fast path for a 32-bit key. Takes a reference to a live entry and returns the entry's address, or else 0. */
export function refMapTake32(map: Named, key: u32): usize {
  const hash = hashOf(map, key);
  Epoch.pin();
  let taken: usize = 0;
  if (Lookup.find(map.root.load(), Shape.RecordValue, key, hash)) {
    // A numeric key has no bytes in its record, so the value starts where the key's bytes would.
    const entry = changetype<Entry>(Record.at(Lookup.found).key);
    // If this thread already had a holder slot, that keeps the entry live. Only a new holder must check again.
    if (State.phase(entry.state.load()) === Phase.Live) {
      const wasHolder = entry.holders.addIfHolder();
      if (wasHolder || entry.holders.add()) {
        Registers.setUndo(entry.address | Undo.Reference);
        if (wasHolder || State.isLive(entry.revive())) taken = entry.address;
      }
    }
  }
  Epoch.unpin();
  return taken;
}

function attempt(map: Named, key: u64, mode: AcquireMode, awaited: u64): Status {
  const root = map.root.load();
  const hash = hashOf(map, key);
  const mayInit = mode === AcquireMode.Create || mode === AcquireMode.Resume;
  if (!Lookup.call(root, map.shape, key, hash)) {
    return mayInit && root !== CLOSED_ROOT ? create(map, key) : Read.miss(root);
  }

  const entry = changetype<Entry>(Record.at(Lookup.found).value);
  Registers.setResult(entry.identity);
  if (mode === AcquireMode.Evict) {
    if (awaited && entry.identity !== awaited) return Status.Absent;
    if (!entry.state.replace(State.of(Phase.Left, 0), State.of(Phase.Gone, 0))) return Status.Absent;
    entry.wakeWaiters();
    return min(unlink(map, entry), Status.Absent);
  }
  let state = entry.state.load();
  if (entry.identity !== awaited) {
    if (mode === AcquireMode.GiveUp) return Status.Absent;
    if (State.isLive(state) || (mayInit && State.phase(state) === Phase.Init)) {
      if (!entry.holders.add()) return Status.HeapFull;
      Registers.setUndo(entry.address | Undo.Reference);
      state = entry.revive();
    }
  }
  if (State.isLive(state)) return Status.Present;
  if (mode === AcquireMode.GiveUp && State.phase(state) === Phase.Init) return release(map, entry);
  // A holder slot that was taken in a doomed entry need not be given up, because nobody reads those slots again.
  if (!mayInit) return Status.Absent;

  switch (State.phase(state)) {
    case Phase.Init:
      // If the state has changed, try again with this entry as the awaited one, so as not to take a second reference.
      return entry.awaitChange(state) === Status.Busy
        ? Status.Busy
        : attempt(map, key, AcquireMode.Resume, entry.identity);
    case Phase.Orphan:
      return adopt(entry) ? Status.MustUninit : Status.Retry;
    case Phase.Gone: {
      const status = unlink(map, entry);
      return status < Status.Ok ? status : Status.Retry;
    }
    default:
      Registers.setResult(0);
      return entry.awaitChange(state);
  }
}

function create(map: Named, key: u64): Status {
  if (!tryStage(map.shape, Entry.BYTES, Purpose.Fixed)) return Status.HeapFull;
  const entry = Entry.format(Record.at(Journal.current.staged.peek()), key);
  Registers.setUndo(entry.address | Undo.Init | Undo.Reference);
  const status = writePinned(map, Op.Insert, key, 0);
  if (status !== Status.Absent) Registers.setUndo(0);
  if (status !== Status.Absent) return status === Status.Present ? Status.Retry : status;
  // Pairs with `refMapDestroy`: either that call finds this entry, or this load finds its mark on the gate.
  const gate = RefMapState.of(map).gate;
  for (let seen = gate.load(); seen !== GATE_OPEN; seen = gate.load()) {
    if (seen !== GATE_SHUT) {
      gate.replace(seen, GATE_OPEN);
    } else {
      entry.announce(Phase.Gone);
      dropContents(map, CLOSED_ROOT);
      return Status.Closed;
    }
  }
  Registers.setResult(entry.identity);
  return Status.MustInit;
}

/** Tries to take over the duty of running an orphan's `uninit`. */
export function adopt(entry: Entry): bool {
  const won = entry.state.replace(State.of(Phase.Orphan, 0), State.of(Phase.Doomed, Self.id));
  Registers.setUndo(won ? entry.address | Undo.Uninit : 0);
  return won;
}

/** Ends a successful `init`, whose value has been staged in a record without a key. */
export function refMapPublish(map: Named, entry: Entry): void {
  entry.value.attach(<u32>unstage());
  RefMapState.beginCounting();
  entry.announce(Phase.Live);
  RefMapState.of(map).endCounting(1);
}

/**
 * Call when the thread is about to detach with this entry's `init` still running. The result is the entry's identity.
 */
export function refMapLeave(entry: Entry): void {
  Registers.setResult(entry.identity);
  entry.announce(Phase.Left);
}

/**
 * Reports the entry's value, to a holder or to the owner of a doomed entry. The compactor may move the value, so for
 * bytes the thread stays pinned.
 */
export function refMapValue(entry: Entry, shape: Shape): Status {
  Epoch.pin();
  const record = Record.at(entry.value.address);
  if (shape & Shape.RecordValue) {
    Registers.setResult(Read.value(Shape.RecordValue, record.address));
    return Status.Pinned;
  }
  Registers.setResult(record.number.load());
  Epoch.unpin();
  return Status.Present;
}

/**
 * Reports the value's bytes to a holder, and fixes their address for good. It first tries to move them to the zone of
 * fixed blocks, unless they are so large that the compactor would have to work around them anyway.
 */
export function refMapView(entry: Entry): void {
  Epoch.pin();
  while (Retry.shouldRepeat(moveToFixed(entry)));
  const record = entry.value.settle();
  finish();
  Registers.setResult(Read.value(Shape.RecordValue, record));
}

function moveToFixed(entry: Entry): Status {
  for (let record = entry.value.movable; record; record = entry.value.movable) {
    if (blockBytes(record) >> PAGE_SHIFT > Region.end - Region.spare) break;
    Journal.current.copy.poke(<u32>allocate(blockBytes(record), Purpose.Fixed));
    if (!Journal.current.copy.peek()) return Status.HeapFull;
    entry.value.moveFrom(record, true);
  }
  return Status.Ok;
}

export function refMapCount(entry: Entry): f64 {
  return entry.holders.total;
}

/** Adds a reference, for a thread that already holds one. */
export function refMapClone(entry: Entry): void {
  entry.holders.addAgain();
  Registers.setUndo(entry.address | Undo.Reference);
}

/** Drops a reference. Returns `Status.MustUninit` if it was the last. */
export function refMapRelease(map: Named, entry: Entry): Status {
  if (entry.holders.dropIfShared()) return Status.Ok;
  Epoch.pin();
  const status = removeHolder(map, entry);
  Epoch.unpin();
  return status;
}

function release(map: Named, entry: Entry): Status {
  if (!entry.holders.dropIfShared()) return removeHolder(map, entry);
  Registers.setUndo(0);
  return Status.Ok;
}

function removeHolder(map: Named, entry: Entry): Status {
  const held = entry.holders.remove(Thread.current);
  Registers.setUndo(entry.address | Undo.Uninit);
  Check.that(held, Invariant.ReferenceIsHeld, entry.address);
  return entry.tryDoom(map, State.of(Phase.Doomed, Self.id)) ? Status.MustUninit : Status.Ok;
}

/** From here on `uninit` counts as having run, even if this thread dies in it. */
export function refMapBeginUninit(entry: Entry): void {
  entry.state.store(State.of(Phase.Uninit, Self.id));
}

/** Ends an `uninit`, or an `init` that failed. */
export function refMapRemove(map: Named, entry: Entry): void {
  // A stack overflow cut `refMapPublish` short, but after the entry had become live, so `init` has not failed.
  if (State.isLive(entry.state.load())) return;
  discard(Journal.current.staged);
  Epoch.pin();
  entry.announce(Phase.Gone);
  if (!unlinkWithRetries(map, entry)) RefMapState.of(map).cleanupRequests.add(1);
  Registers.setUndo(0);
  finish();
}

/** Puts the entry's key in `Registers`. */
export function loadKey(map: Named, entry: Entry): void {
  const record = entry.record;
  copyWords(Registers.keyBytes, record.key, record.keyBytes);
  store<u64>(Region.scratch + Scratch.Key, map.shape & Shape.RecordKey ? <u64>record.keyBytes : entry.key);
}

/** Takes a Gone entry out of the map, unless another thread already has. The caller is pinned. */
function unlink(map: Named, entry: Entry): Status {
  loadKey(map, entry);
  store<u32>(Region.scratch + Scratch.Expected, entry.address);
  const status = writePinned(map, Op.RemoveIf, entry.key, 0);
  if (status !== Status.Present) return status;
  const value = entry.value.settle();
  if (value) retire(value);
  entry.holders.retireRest();
  return status;
}

/**
 * As `unlink`, with retries. False if a lock could not be taken. Removing needs no room, so the pin is never dropped.
 */
export function unlinkWithRetries(map: Named, entry: Entry): bool {
  while (Retry.shouldRepeat(unlink(map, entry)));
  return Retry.status !== Status.LockTimeout;
}
