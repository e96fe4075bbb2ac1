// The share of the heap that all caches together may have, whatever their own budgets. Beyond that share the largest
// cache evicts, so an idle cache does not starve a busy one.

import { Kind, Shape, Status } from '../abi';
import { arenaBytes } from '../heap/allocator';
import { MAX_SMALL_BYTES, SizeClass } from '../heap/classes';
import { Epoch } from '../heap/epoch';
import { PAGE_BYTES, roundUp } from '../heap/layout';
import { Named, nextNamed } from '../heap/names';
import { Registers } from '../heap/scratch';
import { Record } from '../map/layout/record';
import { liveBytes, Retry } from '../map/write/retry';
import { finish } from '../map/write/write';
import { NO_SHARD, Totals, trim } from './budget';
import { bytesOfCaches } from './footprint';
import { hasGapFor } from './gaps';
import { Cache, costFor } from './layout';

/** Caches keep the heap's use near this fraction, at which any other write of up to 1% of the heap is sure to fit. */
const HEAP_SHARE: f64 = 0.65;
/** In a crowded heap, caches may still have half of what the other objects leave of this fraction. */
const CROWDED_SHARE: f64 = 0.9;
/** Caches may always have this fraction of the heap. */
const LEAST_SHARE: f64 = 1.0 / 32;

let largest: Named | null = null;
let largestBytes: f64 = 0;

/** Returns the bytes that all caches are charged, and notes the largest cache in `largest` and `largestBytes`. */
function sumCacheBytes(): f64 {
  let all: f64 = 0;
  largestBytes = 0;
  for (let object = nextNamed(null); object; object = nextNamed(object)) {
    if (object.kind !== Kind.Cache) continue;
    Totals.add(Cache.of(object), NO_SHARD);
    all += Totals.bytes;
    if (Totals.bytes > largestBytes) largest = object;
    largestBytes = max(largestBytes, Totals.bytes);
  }
  return all;
}

/**
 * Evicts from the largest caches until all together are within `allowance`. `spared` is an entry to keep, in shard
 * `sparedIn` of the cache `own`, or null. Returns false if nothing could be evicted.
 */
function evictDownTo(allowance: f64, own: Named | null, spared: Record | null, sparedIn: u32): bool {
  let evicted = false;
  for (let before = Infinity, all = sumCacheBytes(); all > allowance && all < before; all = sumCacheBytes()) {
    before = all;
    const map = largest as Named;
    // A cache loses at most a quarter at a time, after which another may be the largest.
    const budget = max(largestBytes - (all - allowance), 0.75 * largestBytes);
    if (trim(map, budget, map === own ? spared : null, sparedIn) === Status.Ok) evicted = true;
  }
  return evicted;
}

/** The bytes that caches may have in any case. */
export function cacheLeastShare(): f64 {
  return LEAST_SHARE * <f64>arenaBytes();
}

/** The most bytes that caches may have together, given that they have `all` now. Its time grows with the heap. */
function allowanceBeside(all: f64): f64 {
  const arena = <f64>arenaBytes();
  const others = <f64>liveBytes() - all;
  return max(max(HEAP_SHARE * arena - others, (CROWDED_SHARE * arena - others) / 2), cacheLeastShare());
}

/** Evicts until the caches are within their share of the heap. The caller is pinned, and holds no lock. */
export function keepToShare(own: Named | null, spared: Record | null, sparedIn: u32): void {
  const all = sumCacheBytes();
  if (all > cacheLeastShare()) evictDownTo(allowanceBeside(all), own, spared, sparedIn);
}

/**
 * Checks whether an entry could stay if all others were evicted, and puts its cost in `Scratch.Detail`. Returns
 * `Status.TypeMismatch` if the cost exceeds the cache's budget, and `Status.HeapFull` if it exceeds the caches' share
 * of the heap, which is then in the report.
 */
export function cacheCheckFit(map: Named, shape: Shape, keyBytes: u32, valueBytes: u32): Status {
  if (map.isClosed) return Status.Closed;
  const bytes = Record.bytesFor(shape, keyBytes, valueBytes);
  const blockSize =
    bytes <= MAX_SMALL_BYTES ? SizeClass.blockBytes(SizeClass.of(bytes)) : <u32>roundUp(bytes, PAGE_BYTES);
  const cost = costFor(blockSize, (shape & Shape.Expiring) !== 0);
  Registers.setDetail(cost);
  if (<f64>cost > Cache.of(map).maxBytes) return Status.TypeMismatch;
  if (<f64>cost <= cacheLeastShare()) return Status.Ok;
  Epoch.pin();
  let allowance = allowanceBeside(sumCacheBytes());
  // What entries are charged is only close to what they take, and the difference would be counted as other objects. So
  // measure the caches when the answer may depend on that.
  if (<f64>cost > allowance / 2) allowance = allowanceBeside(bytesOfCaches());
  Epoch.unpin();
  Registers.report(0, floor(allowance));
  return <f64>cost > allowance ? Retry.refuse(<f64>bytes) : Status.Ok;
}

/**
 * Evicts until the caches are within their share. With `isFull`, it instead evicts to make room for the allocation that
 * has just failed, and returns whether that has helped. It cannot help if a reader keeps memory from being freed, the
 * caches do not hold enough, or the blocks that cannot move leave no gap that is large enough.
 */
export function cacheShed(isFull: bool): bool {
  let helped = false;
  Epoch.pin();
  if (isFull) {
    const arena = <f64>arenaBytes();
    const left = sumCacheBytes() - Retry.wantedBytes;
    const mayHelp =
      !Retry.reader &&
      <f64>liveBytes() - left < arena &&
      (Retry.wantedBytes <= <f64>MAX_SMALL_BYTES || hasGapFor(Retry.wantedBytes));
    helped = mayHelp && evictDownTo(max(0, left - arena / 16), null, null, 0);
  } else {
    keepToShare(null, null, 0);
  }
  finish();
  return helped;
}
