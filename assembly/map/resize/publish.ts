// Changes to the directory: replacing a segment, giving a map its first segments, clearing and destroying. Each is made
// under the map's directory lock, and has one store that commits it.

import { Event, Status } from '../../abi';
import { free, Purpose } from '../../heap/allocator';
import { Epoch } from '../../heap/epoch';
import { retire, retireTree } from '../../heap/limbo';
import { CLOSED_ROOT, Named } from '../../heap/names';
import { Word } from '../../sync/atomic';
import { Self } from '../../sync/self';
import { Directory, EMPTY_ROOT } from '../layout/directory';
import { KeyCount } from '../layout/key-count';
import { MIN_DEPTH, REPLACED, Segment } from '../layout/segment';
import { Table } from '../layout/table';
import { dismantle } from '../memory/dismantle';
import { Journal } from '../recovery/journal';
import { discardBuilt } from './rebuild';

function lockDirectory(map: Named, mayWait: bool): bool {
  const lock = Table.of(map).lock;
  Journal.current.publishing.poke(changetype<u32>(map));
  if (mayWait ? lock.acquire() : lock.acquireBriefly()) return true;
  Journal.current.publishing.poke(0);
  return false;
}

function unlockDirectory(map: Named): void {
  Table.of(map).lock.release();
  Journal.current.publishing.poke(0);
}

/**
 * Puts the segments that `buildLocked` made in place of the locked ones, or frees them if it cannot. It returns
 * `Status.Retry` on success too, because either way the caller must find its segment again.
 */
export function publishLocked(map: Named, mayWait: bool): Status {
  const journal = Journal.current;
  let status = Status.LockTimeout;
  if (lockDirectory(map, mayWait)) {
    status = replace(map, journal);
    unlockDirectory(map);
  }
  discardBuilt(journal);
  return status;
}

function replace(map: Named, journal: Journal): Status {
  const old = changetype<Segment>(journal.segment.peek());
  const buddy = changetype<Segment | null>(journal.buddy.peek());
  const depth = changetype<Segment>(journal.low.peek()).depth;
  const directory = Directory.of(map.root.peek());
  // The map was cleared or destroyed since this writer found its segment.
  if (directory.segmentAt(directory.indexOf(old.start)) !== old) return Status.Retry;
  if (depth > directory.depth && !copyDirectory(map, depth, Purpose.Ordinary)) return Status.HeapFull;

  journal.committed.poke(1);
  finishReplacement(map, journal);

  const table = Table.of(map);
  tally(table.displacements, <u64>old.displacements + (buddy ? buddy.displacements : 0));
  if (depth > old.depth) {
    tally(table.splits, 1);
    Self.count(Event.Split);
  } else if (buddy) {
    tally(table.merges, 1);
    if (directory.depth === old.depth && directory.isTwiceTooLongLocked(old.start)) trimDirectory(map);
  }
  return Status.Retry;
}

function tally(counter: Word<u64>, amount: u64): void {
  counter.store(counter.peek() + amount);
}

/** Carries out a committed replacement. Recovery may call this again, so each step must be safe to repeat. */
export function finishReplacement(map: Named, journal: Journal): void {
  install(map, journal.high);
  install(map, journal.low);
  retireReplaced(changetype<Segment | null>(journal.segment.peek()));
  retireReplaced(changetype<Segment | null>(journal.buddy.peek()));
  journal.committed.poke(0);
}

function install(map: Named, note: Word<u32>): void {
  if (!note.peek()) return;
  Directory.of(map.root.load()).installLocked(changetype<Segment>(note.peek()));
  note.poke(0);
}

function retireReplaced(segment: Segment | null): void {
  if (!segment || segment.isReplaced) return;
  segment.lock.store(REPLACED);
  retire(segment.address);
}

/** The store of the root publishes the copy; it pairs with each operation's load of the root. */
function copyDirectory(map: Named, depth: u32, purpose: Purpose): bool {
  const old = Directory.of(map.root.peek());
  const copy = old.copyLocked(depth, purpose);
  if (!copy) return false;
  map.root.store(copy.root);
  retire(old.address);
  return true;
}

/** Replaces the directory with a copy, if `root` is still the map's root. False if the lock could not be taken. */
export function moveDirectory(map: Named, root: u32, purpose: Purpose): bool {
  if (!lockDirectory(map, true)) return false;
  if (map.root.peek() === root) copyDirectory(map, Directory.of(root).depth, purpose);
  unlockDirectory(map);
  return true;
}

function trimDirectory(map: Named): void {
  let directory = Directory.of(map.root.peek());
  while (copyDirectory(map, directory.depth - 1, Purpose.Shrinking)) {
    directory = Directory.of(map.root.peek());
    if (!directory.isTwiceTooLongLocked(0)) return;
  }
}

/** Gives a map without segments its first ones. */
export function populate(map: Named): Status {
  const journal = Journal.current;
  const directory = Directory.create(map.shape, MIN_DEPTH, Purpose.Ordinary);
  if (!directory) return Status.HeapFull;
  journal.draft.poke(<u32>directory.address);
  directory.keyCount = KeyCount.create();
  let status = directory.keyCount ? Status.Retry : Status.HeapFull;
  for (let index: u32 = 0; status === Status.Retry && index < directory.length; index++) {
    const segment = Segment.create(map.shape, index << (32 - MIN_DEPTH), MIN_DEPTH, 0, 0, Purpose.Ordinary);
    if (segment) directory.entry(index).poke(segment.entry);
    else status = Status.HeapFull;
  }
  if (status === Status.Retry && !lockDirectory(map, true)) status = Status.LockTimeout;
  if (status === Status.Retry) {
    if (map.root.peek() === EMPTY_ROOT) {
      journal.draft.poke(0);
      map.root.store(directory.root);
    }
    unlockDirectory(map);
  }
  discardDraft(journal);
  return status;
}

export function discardDraft(journal: Journal): void {
  const draft = journal.draft.peek();
  if (!draft) return;
  dismantle(changetype<Directory>(draft));
  journal.draft.poke(0);
  free(draft);
}

/**
 * Empties the map (`EMPTY_ROOT`) or destroys it (`CLOSED_ROOT`) with one store of the root. A writer that is still at
 * work in an old segment loaded the root before that store, so its write is ordered first. The caller is pinned.
 */
export function dropContents(map: Named, root: u32): Status {
  Epoch.assertPinned();
  if (!lockDirectory(map, true)) return Status.LockTimeout;
  const old = map.root.peek();
  if (old !== CLOSED_ROOT) {
    Table.of(map).reserved.store(0);
    if (!Directory.isStatic(old)) Journal.current.dropping.poke(old);
    map.root.store(root);
    if (!Directory.isStatic(old)) retireTree(Directory.of(old).address);
    Journal.current.dropping.poke(0);
  }
  unlockDirectory(map);
  return old === CLOSED_ROOT ? Status.Closed : Status.Ok;
}
