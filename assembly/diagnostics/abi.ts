// As ../abi.ts, for stopwatches.

/** A stopwatch's histogram covers 1/16 ns to 52 days, and its ring ten minutes. */
export const enum StopwatchLayout {
  LowestExponent = -4,
  /** 2 to this power bins for each doubling. */
  BinBits = 5,
  Bins = 1792,
  Slices = 40,
}

/** Indexes in the report of `stopwatchSummarise`. */
export const enum StopwatchStat {
  Least = 0,
  Greatest = 1,
  /** This and the next three are of exactly the same samples. The histogram may differ by those under way. */
  Count = 2,
  Total = 3,
  /** Of the samples' distances from one of them. */
  Sum = 4,
  Squares = 5,
  /** These set the rounding errors of `Total` and `Squares`. */
  GrossTotal = 6,
  GrossSquares = 7,
}
