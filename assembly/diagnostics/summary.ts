// Reading a stopwatch.

import { Registers } from '../heap/scratch';
import { word32, word64 } from '../sync/atomic';
import { Watch, WatchStat } from './abi';
import { Stopwatch } from './stopwatch';

/**
 * Reports on the samples of the last `slices` slices up to `now`, or with 0 on all since the last
 * reset. Their histogram goes to the value's bytes, as floats.
 */
export function stopwatchSummarise(watch: Stopwatch, now: u32, slices: u32): void {
  while (!trySummarise(watch, now, slices));
}

function trySummarise(watch: Stopwatch, now: u32, slices: u32): bool {
  let from = watch.resetMark;
  let fromSlice: u32 = 0;
  let greatest: u64 = slices ? 0 : from.greatest.load();
  let least: u64 = slices ? 0 : from.least.load();
  // From the latest, which is ahead of `now` if the clock has been set back.
  const latest = max(now, watch.current.load());
  for (let age: u32 = 0; age < slices; age++) {
    const mark = watch.ringMark(latest - age);
    if (mark.slice.load() !== latest - age) continue;
    from = mark;
    fromSlice = latest - age;
    greatest = max(greatest, mark.greatest.load());
    least = max(least, mark.least.load());
  }
  for (let index: u32 = 0; index < <u32>Watch.Bins; index++) {
    // The mark first: the histogram only grows, so the difference cannot be negative.
    const before = slices ? <u64>word32(from.bins + (index << 2)).load() : word64(from.bins + (index << 3)).load();
    const since = watch.bin(index).load() - before;
    store<f64>(Registers.valueBytes + (index << 3), !slices ? <f64>since : fromSlice ? <f64>(<u32>since) : 0);
  }
  Registers.report(WatchStat.Least, least ? reinterpret<f64>(~least) : Infinity);
  Registers.report(WatchStat.Greatest, reinterpret<f64>(greatest));
  Registers.report(WatchStat.Origin, reinterpret<f64>(~watch.origin.load()));
  Registers.report(WatchStat.Sum, watch.total(false) - reinterpret<f64>(from.moments.sum.load()));
  const squares = watch.total(true);
  Registers.report(WatchStat.AllSquares, squares);
  Registers.report(WatchStat.Squares, squares - reinterpret<f64>(from.moments.squares.load()));
  return !fromSlice || from.slice.load() === fromSlice;
}
