// A map's size and statistics: sums over its thread slots and its segments, exact when no write is under way.

import { MapStat, Status } from '../../abi';
import { blockBytes } from '../../heap/allocator';
import { Epoch } from '../../heap/epoch';
import { CLOSED_ROOT, Named } from '../../heap/names';
import { Registers } from '../../heap/scratch';
import { Columns } from '../layout/bucket';
import { Directory } from '../layout/directory';
import { Table } from '../layout/table';

function sizeOf(root: u32): u32 {
  return Directory.isStatic(root) ? 0 : Directory.keyCountOf(root).size;
}

/** The number of keys, or `Status.Closed`. */
export function mapSize(map: Named): i32 {
  Epoch.pin();
  const root = map.root.load();
  const size = <i32>sizeOf(root);
  Epoch.unpin();
  return root === CLOSED_ROOT ? Status.Closed : size;
}

export function mapStats(map: Named): Status {
  const table = Table.of(map);
  let buckets: u32 = 0;
  let chainBuckets: u32 = 0;
  let segments: u32 = 0;
  let bytes: u64 = 0;
  let displacements = table.displacements.load();
  Epoch.pin();
  const root = map.root.load();
  const size = sizeOf(root);
  if (!Directory.isStatic(root)) {
    const directory = Directory.of(root);
    bytes = directory.bytes;
    for (let index: u32 = 0; index < directory.length; segments++) {
      const segment = directory.segmentAt(index);
      buckets += segment.allBuckets;
      chainBuckets += segment.chainBuckets;
      bytes += blockBytes(segment.address);
      displacements += segment.displacements;
      index = directory.endOfRun(index, segment);
    }
  }
  Epoch.unpin();
  Registers.report(MapStat.Size, <f64>size);
  Registers.report(MapStat.Slots, <f64>buckets * <f64>Columns.slots(map.shape));
  Registers.report(MapStat.Segments, <f64>segments);
  Registers.report(MapStat.Bytes, <f64>bytes);
  Registers.report(MapStat.Displacements, <f64>displacements);
  Registers.report(MapStat.Splits, <f64>table.splits.load());
  Registers.report(MapStat.Merges, <f64>table.merges.load());
  Registers.report(MapStat.ChainBuckets, <f64>chainBuckets);
  return root === CLOSED_ROOT ? Status.Closed : Status.Ok;
}
