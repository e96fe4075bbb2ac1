// As ../abi.ts, for stopwatches.

/** A stopwatch's histogram covers 1/16 ns to 52 days, and its ring ten minutes. */
export const enum Watch {
  LowestExponent = -4,
  /** 2 to this power bins for each doubling. */
  BinBits = 5,
  Bins = 1792,
  Slices = 40,
}

/** Indexes in the report of `stopwatchSummarise`. */
export const enum WatchStat {
  Least = 0,
  Greatest = 1,
  Origin = 2,
  Sum = 3,
  Squares = 4,
  /** Of all samples since the reset, which sets the rounding error of the last. */
  AllSquares = 5,
}
