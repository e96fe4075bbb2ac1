// A stopwatch's figures. The count, mean and deviation come from its tally, and the rest from its histogram
// and extremes. A sample that raced the reader, a reset or a new slice, or whose thread was killed, can be
// in some of these and not in others, so one never corrects another by more than its rounding error.

import { StopwatchLayout } from '../../assembly/diagnostics/abi.js';
import type { Summary } from '../core/diagnostics/meters.js';

/** In the stopwatch's unit. With no samples, all are 0. Percentiles are within 2% of the exact ones. */
export interface Statistics {
  count: number;
  min: number;
  max: number;
  mean: number;
  /** The standard deviation of the samples themselves. */
  deviation: number;
  p50: number;
  p95: number;
  p99: number;
}

export type Digest = [Statistics, percentile: (p: number) => number];

/** Of a sum, with room for those of the many additions that made it. */
const ROUNDING = 1000 * Number.EPSILON;

/** The middle of a histogram's bin, in nanoseconds. */
function middleOf(bin: number): number {
  const steps = 2 ** StopwatchLayout.BinBits;
  return 2 ** (StopwatchLayout.LowestExponent + (bin >> StopwatchLayout.BinBits)) * (1 + ((bin % steps) + 0.5) / steps);
}

function extremes({ histogram, least, greatest }: Summary, binned: number, scale: number): [number, number] {
  const lowest = middleOf(histogram.findIndex(Boolean)) / scale;
  const highest = middleOf(histogram.findLastIndex(Boolean)) / scale;
  const min = least < 1.02 * lowest ? least : lowest;
  return [min, greatest > 0.98 * highest || histogram[0] === binned ? Math.max(min, greatest) : highest];
}

/** `scale` turns the unit into nanoseconds. */
export function digest(summary: Summary, scale: number): Digest {
  const { histogram, count, total, sum, squares, grossTotal, grossSquares } = summary;
  if (count === 0) return [{ count, min: 0, max: 0, mean: 0, deviation: 0, p50: 0, p95: 0, p99: 0 }, () => 0];
  const binned = histogram.reduce((a, b) => a + b);
  let mean = total / count;
  let [min, max] = binned > 0 ? extremes(summary, binned, scale) : [mean, mean];
  const clamp = (value: number): number => Math.min(max, Math.max(min, value));
  if (Math.abs(clamp(mean) - mean) <= ROUNDING * grossTotal) mean = clamp(mean);
  else [min, max] = [Math.min(min, mean), Math.max(max, mean)];

  const percentile = (p: number): number => {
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
  // After far larger samples, such as a cold first one, the sums have rounded these away, and the histogram knows better.
  if (variance < noise) {
    const spread = histogram.reduce(
      (all, samples, bin) => all + samples * (clamp(middleOf(bin) / scale) - mean) ** 2,
      0,
    );
    variance = Math.min(noise, spread / Math.max(1, binned));
  }
  const widest = (max - min) / 2;
  const deviation = variance - widest ** 2 <= noise ? Math.min(Math.sqrt(variance), widest) : Math.sqrt(variance);
  return [
    { count, min, max, mean, deviation, p50: percentile(50), p95: percentile(95), p99: percentile(99) },
    percentile,
  ];
}
