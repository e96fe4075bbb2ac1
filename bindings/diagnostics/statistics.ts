// Computing a stopwatch's statistics. The count, mean and deviation come from running sums, and the rest from a
// histogram and the recorded extremes.
//
// These sources can disagree. A sample may be in some and not in others if it raced the reader, a reset or the start of
// a time slice, or if its thread was killed. So one source never corrects another by more than a rounding error.

import { StopwatchLayout } from '../../assembly/diagnostics/abi.js';
import type { Summary } from '../core/diagnostics/meters.js';

/** Statistics of a stopwatch's samples. Durations are in the stopwatch's unit. With no samples, all figures are 0. */
export interface Statistics {
  /** The number of samples. */
  count: number;
  /** The shortest sample. */
  min: number;
  /** The longest sample. */
  max: number;
  /** The arithmetic mean of the samples. */
  mean: number;
  /** The population standard deviation of the samples. */
  deviation: number;
  /** The median, within 2%. */
  p50: number;
  /** The 95th percentile, by nearest rank and within 2%. */
  p95: number;
  /** The 99th percentile, by nearest rank and within 2%. */
  p99: number;
}

export type Digest = [Statistics, percentile: (p: number) => number];

/** The relative rounding error that is allowed for in a sum, with room for the many additions that made it. */
const ROUNDING = 1000 * Number.EPSILON;

/** The middle of a histogram's bin, in nanoseconds. */
function middleOf(bin: number): number {
  const steps = 2 ** StopwatchLayout.BinBits;
  return 2 ** (StopwatchLayout.LowestExponent + (bin >> StopwatchLayout.BinBits)) * (1 + ((bin % steps) + 0.5) / steps);
}

/**
 * Returns the shortest and longest sample. A recorded extreme is used unless the histogram has a sample more than 2%
 * beyond it, in which case the middle of that bin is. `binned` is the number of samples in the histogram.
 */
function extremes({ histogram, least, greatest }: Summary, binned: number, scale: number): [number, number] {
  const lowest = middleOf(histogram.findIndex(Boolean)) / scale;
  const highest = middleOf(histogram.findLastIndex(Boolean)) / scale;
  const min = least < 1.02 * lowest ? least : lowest;
  return [min, greatest > 0.98 * highest || histogram[0] === binned ? Math.max(min, greatest) : highest];
}

/** Returns the statistics, and a function for any other percentile. `scale` is the nanoseconds in one unit. */
export function digest(summary: Summary, scale: number): Digest {
  const { histogram, count, total, sum, squares, grossTotal, grossSquares } = summary;
  if (count === 0) return [{ count, min: 0, max: 0, mean: 0, deviation: 0, p50: 0, p95: 0, p99: 0 }, () => 0];
  const binned = histogram.reduce((a, b) => a + b);
  let mean = total / count;
  let [min, max] = binned > 0 ? extremes(summary, binned, scale) : [mean, mean];
  const clamp = (value: number): number => Math.min(max, Math.max(min, value));
  // The mean must lie between the extremes. If only rounding has put it outside, move it; otherwise widen them.
  if (Math.abs(clamp(mean) - mean) <= ROUNDING * grossTotal) mean = clamp(mean);
  else [min, max] = [Math.min(min, mean), Math.max(max, mean)];

  const percentile = (p: number): number => {
    // The factor just below 1 keeps a rounding error from raising a whole rank to the next.
    let rank = Math.max(1, Math.ceil(((p * binned) / 100) * (1 - 4 * Number.EPSILON)));
    if (rank === binned || rank === 1) return rank === 1 ? min : max;
    const bin = histogram.findIndex((samples) => {
      rank -= samples;
      return rank <= 0;
    });
    return bin === 0 ? min : clamp(middleOf(bin) / scale);
  };

  const noise = ROUNDING * grossSquares;
  let variance = squares / count - (sum / count) ** 2;
  // The variance is below the rounding error of the sums, as after a far larger sample such as a cold first one. The
  // histogram then gives a better estimate.
  if (variance < noise) {
    const spread = histogram.reduce(
      (all, samples, bin) => all + samples * (clamp(middleOf(bin) / scale) - mean) ** 2,
      0,
    );
    variance = Math.min(noise, spread / Math.max(1, binned));
  }
  // No deviation exceeds half the range. Enforce that only where the excess could be a rounding error.
  const widest = (max - min) / 2;
  const deviation = variance - widest ** 2 <= noise ? Math.min(Math.sqrt(variance), widest) : Math.sqrt(variance);
  return [
    { count, min, max, mean, deviation, p50: percentile(50), p95: percentile(95), p99: percentile(99) },
    percentile,
  ];
}
