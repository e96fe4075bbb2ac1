// Opening, destroying and closing named objects of every kind.

import { HashMode, Kind, Scratch, Shape, Status } from '../abi';
import { Cache } from '../cache/layout';
import { dropCache } from '../cache/write';
import { Header, Region } from '../heap/layout';
import { CLOSED_ROOT, draftNamed, findNamed, linkLocked, Named, pruneLocked } from '../heap/names';
import { copyWords, Registers, span, Words } from '../heap/scratch';
import { Thread } from '../heap/thread';
import { EMPTY_ROOT } from '../map/layout/directory';
import { collectNow } from '../map/memory/reclaim';
import { populate } from '../map/resize/publish';
import { Retry } from '../map/write/retry';
import { pinAndDropContents } from '../map/write/write';
import { refMapDestroy } from '../refmap/sweeps';
import { word32, word64 } from '../sync/atomic';
import { Mutex } from '../sync/mutex';

function holdsTable(kind: Kind): bool {
  return kind === Kind.Map || kind === Kind.RefMap || kind === Kind.Cell || kind === Kind.Cache;
}

/**
 * Opens or creates the object whose name is in `Registers.keyBytes` and whose type is in `Registers.valueBytes`.
 * `Scratch.Expected` holds the seed for a table, or else the object's first value. Returns `Status.Present` if the
 * object existed and `Status.Absent` if it is new, with its address as the result. After `Status.TypeMismatch` the
 * result is the type that the existing object has.
 */
export function objectOpen(kind: Kind, shape: Shape, hashMode: HashMode, extraBytes: u32): Status {
  while (Retry.shouldRepeat(tryOpen(kind, shape, hashMode, extraBytes)));
  const status = Retry.status;
  // If there is no room for the first segments now, the first write tries again.
  if (status === Status.Absent && holdsTable(kind))
    populate(changetype<Named>(<usize>Registers.read(Scratch.Result, false)));
  return status;
}

function tryOpen(kind: Kind, shape: Shape, hashMode: HashMode, extraBytes: u32): Status {
  if (!Header.namesLock.acquire()) return Status.LockTimeout;
  const status = openLocked(kind, shape, hashMode, extraBytes);
  Header.namesLock.release();
  return status;
}

function openLocked(kind: Kind, shape: Shape, hashMode: HashMode, extraBytes: u32): Status {
  const name = Registers.keyBytes;
  const nameBytes = <u32>Registers.read(Scratch.Key, false);
  const type = Registers.valueBytes;
  const typeBytes = <u32>Registers.read(Scratch.Value, false);
  store<u64>(name + nameBytes, 0);
  store<u64>(type + typeBytes, 0);

  const found = findNamed(name, nameBytes);
  if (found) {
    if (found.typeBytes !== typeBytes || !Words.same(found.type, type, typeBytes)) {
      copyWords(type, found.type, found.typeBytes);
      Registers.setResult(span(type, found.typeBytes));
      return Status.TypeMismatch;
    }
    found.openLocked(Thread.current);
    Registers.setResult(changetype<u32>(found));
    return Status.Present;
  }

  if (kind === Kind.Existing) return Status.Closed;
  const object = draftNamed(kind, name, nameBytes, type, typeBytes, extraBytes);
  if (!object) return Status.HeapFull;
  object.root.poke(EMPTY_ROOT);
  object.shape = shape;
  object.hashMode = hashMode;
  if (holdsTable(kind)) object.seed = Registers.read(Scratch.Expected, true);
  else word64(object.body).poke(Registers.read(Scratch.Expected, true));
  if (kind === Kind.Cache) {
    copyWords(object.extra, Region.scratch + Scratch.Report, offsetof<Cache>('shardBits'));
    Cache.of(object).format();
  }
  object.openLocked(Thread.current);
  linkLocked(object);
  Registers.setResult(changetype<u32>(object));
  return Status.Absent;
}

export function objectIsClosed(object: Named): bool {
  return object.isClosed;
}

/** Destroys an object for all threads. Refuses with `Status.Present` if it is a RefMap that still has entries. */
export function objectDestroy(object: Named): Status {
  let status = Status.Ok;
  if (object.kind === Kind.RefMap) status = refMapDestroy(object);
  else if (object.kind === Kind.Cache) status = dropCache(object, CLOSED_ROOT);
  else if (holdsTable(object.kind)) status = pinAndDropContents(object, CLOSED_ROOT);
  else if (object.root.exchange(CLOSED_ROOT) === CLOSED_ROOT) status = Status.Closed;
  if (status !== Status.Ok) return status;
  Header.destructions.add(1);
  if (object.kind === Kind.Mutex) changetype<Mutex>(object.body).markDestroyed();
  // The waiters of a mutex or an atomic sleep on this word.
  word32(object.body).notify(-1);
  return status;
}

/** Closes an object for this thread, which must not use its address again. */
export function objectClose(object: Named): void {
  if (object.kind === Kind.Cache && object.isClosed) dropCache(object, CLOSED_ROOT);
  const locked = Header.namesLock.acquireBriefly();
  const chain = object.chain;
  object.close(Thread.current);
  // Without the lock, a destroyed object stays in its chain until the chain is next pruned.
  if (!locked) return;
  pruneLocked(chain);
  Header.namesLock.release();
  collectNow();
}

export function objectDestructions(): u32 {
  return Header.destructions.load();
}

export function mapClear(map: Named): Status {
  const status = pinAndDropContents(map, EMPTY_ROOT);
  collectNow();
  return status;
}
