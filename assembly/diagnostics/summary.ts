// Reading a stopwatch.

import { Registers } from '../heap/scratch';
import { word32, word64 } from '../sync/atomic';
import { StopwatchLayout, StopwatchStat } from './abi';
import { Stopwatch } from './stopwatch';
import { Tally } from './tally';

/**
 * Reports on the samples of the last `slices` slices up to the slice `now`, or on all samples since the last reset if
 * `slices` is 0. Their histogram goes to `Registers.valueBytes`, as floats.
 */
export function stopwatchSummarise(watch: Stopwatch, now: u32, slices: u32): void {
  while (!trySummarise(watch, now, slices));
}

function trySummarise(watch: Stopwatch, now: u32, slices: u32): bool {
  const era = watch.era;
  let from = watch.resetMark;
  let fromSlice: u32 = 0;
  let fromVersion: u32 = 0;
  let greatest: u64 = slices ? 0 : from.greatest.load();
  let least: u64 = slices ? 0 : from.least.load();
  // Count back from the latest slice, which is ahead of `now` if the clock has been set back.
  const latest = max(now, watch.current.load());
  for (let age: u32 = 0; age < slices; age++) {
    const mark = watch.ringMark(latest - age);
    if (mark.slice.load() !== latest - age) continue;
    const version = mark.tally.version;
    if (!mark.tally.isWhole(version)) continue;
    from = mark;
    fromVersion = version;
    fromSlice = latest - age;
    greatest = max(greatest, mark.greatest.load());
    least = max(least, mark.least.load());
  }
  // The shares are added up after the mark's version was read, so they include all of the mark's samples.
  if (watch.addUp() !== era) return false;
  if (fromSlice) {
    if (!from.tally.tryTakeFromTally(era, fromVersion)) return false;
  } else if (slices) Tally.clear();
  for (let index: u32 = 0; index < <u32>StopwatchLayout.Bins; index++) {
    // The mark is loaded first. The histogram only grows, so the difference cannot then be negative.
    const before = slices ? <u64>word32(from.bins + (index << 2)).load() : word64(from.bins + (index << 3)).load();
    const since = watch.bin(index).load() - before;
    store<f64>(Registers.valueBytes + (index << 3), !slices ? <f64>since : fromSlice ? <f64>(<u32>since) : 0);
  }
  Registers.report(StopwatchStat.Least, least ? reinterpret<f64>(~least) : Infinity);
  Registers.report(StopwatchStat.Greatest, reinterpret<f64>(greatest));
  Registers.report(StopwatchStat.Count, Tally.count);
  Registers.report(StopwatchStat.Total, Tally.total);
  Registers.report(StopwatchStat.Sum, Tally.sum);
  Registers.report(StopwatchStat.Squares, Tally.squares);
  Registers.report(StopwatchStat.GrossTotal, Tally.grossTotal);
  Registers.report(StopwatchStat.GrossSquares, Tally.grossSquares);
  return watch.era === era && (!fromSlice || from.slice.load() === fromSlice);
}
