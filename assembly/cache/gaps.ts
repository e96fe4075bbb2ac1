// Whether evicting could make room for a large block at all. The caller is pinned.

import { Kind } from '../abi';
import { PAGE_BYTES, Region } from '../heap/layout';
import { nextNamed } from '../heap/names';
import { Anchor } from '../heap/span';
import { Spans } from '../heap/survey';
import { Records } from '../map/list/records';
import { Cache, VECTORS } from './layout';

/** How many of the caches' vectors lie in a range of addresses. Eviction shrinks vectors, and in the end frees them. */
function countVectors(start: usize, bytes: u32): u32 {
  let count: u32 = 0;
  for (let object = nextNamed(null); object; object = nextNamed(object)) {
    const cache = Cache.of(object);
    for (let index: u32 = 0; object.kind === Kind.Cache && index !== cache.shardCount * VECTORS; index++) {
      const vector = cache.shard(index / VECTORS).vector(index % VECTORS);
      count += u32(vector.block.loadUntraced() - <u32>start < bytes);
    }
  }
  return count;
}

function isEntry(block: usize): bool {
  for (let object = nextNamed(null); object; object = nextNamed(object)) {
    if (object.kind !== Kind.Cache) continue;
    Records.start(object);
    for (let record = Records.next(); record; record = Records.next()) if (record.address === block) return true;
  }
  return false;
}

/** Whether the span that `Spans` has reached may still be there after all eviction and compaction. */
function isPermanent(): bool {
  const start = Region.addressOf(Spans.page);
  const blocks: u32 = Anchor.isSlab(Spans.anchor) ? max<u32>(1, Anchor.used(Spans.anchor)) : 1;
  if (Spans.staysPut) return blocks > countVectors(start, Spans.bytes);
  // The compactor is not sure to find a place for a block that is larger than the spare pages.
  return Spans.end - Spans.page > Region.end - Region.spare && !isEntry(start);
}

/** Whether `bytes` would fit between the blocks that neither eviction nor the compactor can take away. */
export function hasGapFor(bytes: f64): bool {
  const pages = <u32>ceil(bytes / <f64>PAGE_BYTES);
  let start: u32 = 0;
  for (let page: u32 = 0; start + pages <= Region.limit && Spans.next(page, Region.limit); page = Spans.end) {
    if (Spans.page - start >= pages) return true;
    if (isPermanent()) start = Spans.end;
  }
  return start + pages <= Region.limit;
}
