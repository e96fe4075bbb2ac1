// Sizing a map ahead of its keys.

import { Status } from '../../abi';
import { arenaBytes } from '../../heap/allocator';
import { Epoch } from '../../heap/epoch';
import { LINE } from '../../heap/layout';
import { CLOSED_ROOT, Named } from '../../heap/names';
import { Columns } from '../layout/bucket';
import { Directory } from '../layout/directory';
import { Locate, MAX_DEPTH, MAX_ORDER, Size } from '../layout/segment';
import { Table } from '../layout/table';
import { SegmentLock } from '../locks/segment-lock';
import { collectIfDue } from '../memory/reclaim';
import { Retry } from '../write/retry';
import { populate } from './publish';
import { chainFor, enlargeLocked, reservedIn, shrink } from './resize';

/** The position after the segment that `presize` last found large enough. */
let presizedTo: u64 = 0;

/** One step towards giving the segment at `presizedTo` its share of the reservation. */
function presize(map: Named): Status {
  const root = map.root.load();
  if (root === CLOSED_ROOT) return Status.Closed;
  if (Directory.isStatic(root)) return populate(map);
  const segment = Locate.segment(Directory.lookup(root, presizedTo << 32));
  const wanted = reservedIn(map, segment.depth);
  const splits = wanted > Size.capacity(map.shape, Size.code(MAX_ORDER, segment.start)) && segment.depth < MAX_DEPTH;
  const order = Size.orderFor(map.shape, segment.start, wanted);
  if (!splits && order <= segment.order) {
    presizedTo = <u64>segment.start + segment.span;
    return Status.Retry;
  }
  let status = SegmentLock.acquire(map, segment);
  if (status !== Status.Ok) return status;
  const chain = chainFor(map, segment);
  // A split keeps the segment's size, so that an empty map is divided up before it is filled out.
  if (splits) status = enlargeLocked(map, segment, segment.depth + 1, segment.order, chain);
  else status = enlargeLocked(map, segment, segment.depth, order, chain);
  SegmentLock.release(segment);
  return status;
}

/**
 * Makes room for `count` keys, and keeps the map from shrinking below that. If the heap cannot hold so many, it gives
 * the room back. With `onlyMore`, it never lowers an earlier reservation.
 */
export function mapReserve(map: Named, count: u32, onlyMore: bool): Status {
  if (map.isClosed) return Status.Closed;
  if (onlyMore && count <= Table.of(map).reserved.load()) return Status.Ok;
  const bytes = (<u64>count * LINE) / Columns.slots(map.shape);
  if (bytes > arenaBytes()) return Retry.refuse(<f64>bytes);
  const reserved = Table.of(map).reserved;
  const before = reserved.exchange(count);
  let status = Status.Retry;
  for (presizedTo = 0; status === Status.Retry && presizedTo >> 32 === 0; ) {
    Epoch.pin();
    while (Retry.shouldRepeat(presize(map)));
    status = Retry.status;
    Epoch.unpin();
    collectIfDue();
  }
  if (status === Status.HeapFull) reserved.store(before);
  if (status === Status.HeapFull || count < before) shrinkAll(map);
  return status === Status.Retry ? Status.Ok : status;
}

function shrinkAll(map: Named): void {
  for (let position: u64 = 0; position >> 32 === 0; ) {
    Epoch.pin();
    shrink(map, position << 32);
    const root = map.root.load();
    const segment = Locate.segment(Directory.lookup(root, position << 32));
    position = Directory.isStatic(root) ? u64.MAX_VALUE : <u64>segment.start + segment.span;
    Epoch.unpin();
    collectIfDue();
  }
}
