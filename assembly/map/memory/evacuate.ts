// Moving blocks out of a range of pages. A block does not know what points to it, so the compactor visits every map,
// and replaces each record, segment and directory that it finds in the range with a copy. Each replacement is one that
// a writer could have made: it has the same locks, the same journal and one publishing store, and the old block is
// retired. So readers and recovery need to know nothing about compaction.

import { Kind, Shape, Status } from '../../abi';
import { allocate, blockBytes, Purpose } from '../../heap/allocator';
import { Epoch } from '../../heap/epoch';
import { Header, Region } from '../../heap/layout';
import { retire } from '../../heap/limbo';
import { Named, nextNamed } from '../../heap/names';
import { copyWords } from '../../heap/scratch';
import { Attachment } from '../layout/attachment';
import { Bucket, Columns, OCCUPIED } from '../layout/bucket';
import { Directory } from '../layout/directory';
import { Record, TAIL_BYTES } from '../layout/record';
import { Locate, Segment } from '../layout/segment';
import { lockBucket } from '../locks/bucket-lock';
import { SegmentLock } from '../locks/segment-lock';
import { discard, Journal, takeNoted } from '../recovery/journal';
import { moveDirectory, publishLocked } from '../resize/publish';
import { buildLocked } from '../resize/rebuild';

let start: usize = 0;
let length: usize = 0;
let purpose = Purpose.Ordinary;

function mustMove(block: usize): bool {
  return block - start < length;
}

export function noteProgress(): void {
  Header.compactorProgress.store(Header.compactorProgress.peek() + 1);
}

/**
 * Moves the blocks between two pages, as far as there is room for them. It can miss a block that a writer is placing or
 * displacing. The caller holds the compactor's lock, and is not pinned. Returns false if another lock could not be
 * taken.
 */
export function evacuate(from: u32, to: u32, destination: Purpose): bool {
  start = Region.addressOf(from);
  length = Region.addressOf(to) - start;
  purpose = destination;
  Epoch.pin();
  let object = nextNamed(null);
  while (object && evacuateTable(object)) object = nextNamed(object);
  Epoch.unpin();
  return !object;
}

function evacuateTable(map: Named): bool {
  let root: u32 = 0;
  for (let position: u64 = 0; position >> 32 === 0; ) {
    root = map.root.load();
    if (Directory.isStatic(root)) return true;
    const segment = Locate.segment(Directory.lookup(root, position << 32));
    let status = Columns.holdRecords(map.shape) ? evacuateRecords(map, segment) : Status.Ok;
    if (status === Status.Ok && mustMove(segment.address)) status = moveSegment(map, segment);
    if (status < Status.Ok) return false;
    if (status === Status.Ok) position = <u64>segment.start + segment.span;
    noteProgress();
  }
  return !mustMove(Directory.of(root).address) || moveDirectory(map, root, purpose);
}

/** `Status.Retry` if the segment has been replaced. */
function evacuateRecords(map: Named, segment: Segment): Status {
  const shape = <Shape>map.shape;
  for (let index: u32 = 0; index < segment.allBuckets; index++) {
    const bucket = segment.bucket(index);
    for (let slots = <u32>bucket.state.load() & OCCUPIED; slots; slots &= slots - 1) {
      // This loads the slot's record or a later occupant's. Either is a whole record, which the pin keeps allocated.
      const record = Record.at(bucket.loadValue(shape, ctz(slots)));
      if (map.kind === Kind.RefMap) {
        const attached = Attachment.of(record).movable;
        if (mustMove(attached) && allocateCopy(attached)) Attachment.of(record).moveFrom(attached, false);
      } else if (mustMove(record.address) && allocateCopy(record.address)) {
        const status = moveRecord(map, segment, bucket, ctz(slots), record);
        if (status !== Status.Ok) return status;
      }
    }
  }
  return Status.Ok;
}

function allocateCopy(block: usize): bool {
  const copy = allocate(blockBytes(block), purpose);
  Journal.current.copy.poke(<u32>copy);
  noteProgress();
  return copy !== 0;
}

/** Replaces a record with a copy. The bytes are copied outside the lock, so that a large value holds up no writer. */
function moveRecord(map: Named, segment: Segment, bucket: Bucket, slot: u32, record: Record): Status {
  const shape = <Shape>map.shape;
  const note = Journal.current.copy;
  memory.copy(note.peek(), record.address, blockBytes(record.address));
  Journal.noteSegment(map, segment);
  const status = lockBucket(segment, bucket);
  if (status === Status.Ok) {
    if (bucket.occupied & (1 << slot) && bucket.peekValue(shape, slot) === record.address) {
      // The number may have changed since the copy. A reader that is still in the old record gets the number as it is
      // now, which is an instant within that reader's call.
      Record.at(note.peek()).number.poke(record.number.peek());
      if (shape & Shape.Cached) copyWords(Record.at(note.peek()).tail, record.tail, TAIL_BYTES);
      bucket.storeValue(shape, slot, takeNoted(note));
      retire(record.address);
    }
    bucket.unlock();
  }
  Journal.clearSegment();
  discard(note);
  return status;
}

function moveSegment(map: Named, segment: Segment): Status {
  let status = SegmentLock.acquire(map, segment);
  if (status !== Status.Ok) return status;
  const isBuilt = buildLocked(map, segment, null, segment.depth, segment.order, segment.chainBuckets, purpose);
  if (isBuilt && publishLocked(map, true) === Status.LockTimeout) status = Status.LockTimeout;
  SegmentLock.release(segment);
  return status;
}
