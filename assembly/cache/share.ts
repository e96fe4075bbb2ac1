// What all caches together may have of the heap, whatever their budgets. The largest gives way, so an idle
// cache does not starve a busy one.

import { Kind, Status } from '../abi';
import { arenaBytes } from '../heap/allocator';
import { Epoch } from '../heap/epoch';
import { Named, nextNamed } from '../heap/names';
import { liveBytes, Obstacle } from '../map/obstacle';
import { Record } from '../map/record';
import { finish } from '../map/write';
import { NO_SHARD, Totals, trim } from './budget';
import { Cache } from './layout';

/** Caches keep the heap's use near this, at which any other write of up to 1% of it is sure to fit. */
const HEAP_SHARE: f64 = 0.65;
/** But they may always have half of what the other objects leave of this. */
const CROWDED_SHARE: f64 = 0.9;
/** And never less than this. */
const LEAST_SHARE: f64 = 1.0 / 32;

let largest: Named | null = null;
let most: f64 = 0;

/** The bytes of all caches. Notes the largest. */
function survey(): f64 {
  let all: f64 = 0;
  most = 0;
  for (let object = nextNamed(null); object; object = nextNamed(object)) {
    if (object.kind !== Kind.Cache) continue;
    Totals.add(Cache.of(object), NO_SHARD);
    all += Totals.bytes;
    if (Totals.bytes > most) largest = object;
    most = max(most, Totals.bytes);
  }
  return all;
}

/** False if nothing could be evicted. `spared` is an entry in shard `sparedIn` of `own`, or null. */
function evictDownTo(allowance: f64, own: Named | null, spared: Record | null, sparedIn: u32): bool {
  let evicted = false;
  for (let before = Infinity, all = survey(); all > allowance && all < before; all = survey()) {
    before = all;
    const map = largest as Named;
    // A quarter at a time, after which another may be the largest.
    const budget = max(most - (all - allowance), 0.75 * most);
    if (trim(map, budget, map === own ? spared : null, sparedIn) === Status.Ok) evicted = true;
  }
  return evicted;
}

/** Takes time in proportion to the heap's size. The caller is pinned, and holds no lock. */
export function keepToShare(own: Named | null, spared: Record | null, sparedIn: u32): void {
  const arena = <f64>arenaBytes();
  const all = survey();
  if (all <= LEAST_SHARE * arena) return;
  const others = <f64>liveBytes() - all;
  const allowance = max(HEAP_SHARE * arena - others, (CROWDED_SHARE * arena - others) / 2);
  if (all > allowance) evictDownTo(max(allowance, LEAST_SHARE * arena), own, spared, sparedIn);
}

/**
 * Keeps to the share or, if a call has just found that the heap `isFull`, makes room for it. False if that
 * cannot help, because a reader keeps memory from being freed or the caches do not hold enough.
 */
export function cacheShed(isFull: bool): bool {
  let helped = false;
  Epoch.pin();
  if (isFull) {
    const arena = <f64>arenaBytes();
    const left = survey() - Obstacle.wantedBytes;
    const mayHelp = !Obstacle.reader && <f64>liveBytes() - left < arena;
    helped = mayHelp && evictDownTo(max(0, left - arena / 16), null, null, 0);
  } else {
    keepToShare(null, null, 0);
  }
  finish();
  return helped;
}
