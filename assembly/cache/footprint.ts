// How much of the heap objects really take, measured by a pass over their blocks, and so how much kills have leaked.

import { Kind } from '../abi';
import { blockBytes } from '../heap/allocator';
import { Epoch } from '../heap/epoch';
import { Named, nextNamed } from '../heap/names';
import { Records } from '../map/list/records';
import { liveBytes } from '../map/write/retry';
import { Entry } from '../refmap/entry';
import { Holders } from '../refmap/holders';
import { Cache, VECTORS } from './layout';

function bytesOfEntry(entry: Entry): u64 {
  const value = entry.value.address;
  let bytes: u64 = value ? blockBytes(value) : 0;
  for (let holders: Holders | null = entry.holders.next; holders; holders = (holders as Holders).next)
    bytes += blockBytes(changetype<usize>(holders));
  return bytes;
}

function bytesOfObject(object: Named): u64 {
  let bytes: u64 = blockBytes(changetype<usize>(object));
  Records.start(object);
  for (let record = Records.next(); record; record = Records.next()) {
    bytes += blockBytes(record.address);
    if (object.kind === Kind.RefMap) bytes += bytesOfEntry(changetype<Entry>(record.value));
  }
  const cache = Cache.of(object);
  for (let index: u32 = 0; object.kind === Kind.Cache && index !== cache.shardCount * VECTORS; index++) {
    // A writer may free the block at any moment. The size that is read is then that of another block, or 0.
    const block = cache
      .shard(index / VECTORS)
      .vector(index % VECTORS)
      .block.loadUntraced();
    if (block) bytes += blockBytes(block);
  }
  return bytes + Records.tableBytes;
}

/** The bytes that all caches take of the heap. The caller is pinned. */
export function bytesOfCaches(): f64 {
  let bytes: u64 = 0;
  for (let object = nextNamed(null); object; object = nextNamed(object)) {
    if (object.kind === Kind.Cache) bytes += bytesOfObject(object);
  }
  return <f64>bytes;
}

/** The bytes that are allocated, but neither retired nor part of any object. An estimate while others write. */
export function heapLostBytes(): f64 {
  let lost = liveBytes();
  Epoch.pin();
  for (let object = nextNamed(null); object; object = nextNamed(object)) lost -= bytesOfObject(object);
  Epoch.unpin();
  return <f64>max(lost, 0);
}
