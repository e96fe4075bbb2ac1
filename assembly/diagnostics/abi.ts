// The numbers that the core and the bindings must agree on for stopwatches. The rules of ../abi.ts apply.

/** A stopwatch's histogram covers 1/16 ns to 52 days, and its ring of time slices covers ten minutes. */
export const enum StopwatchLayout {
  LowestExponent = -4,
  /** The histogram has 2^BinBits bins for each doubling. */
  BinBits = 5,
  Bins = 1792,
  Slices = 40,
}

/** Indexes in the report of `stopwatchSummarise`. */
export const enum StopwatchStat {
  Least = 0,
  Greatest = 1,
  /** `Count` and the next three cover exactly the same samples. The histogram may differ by samples being recorded. */
  Count = 2,
  Total = 3,
  /** `Sum` and `Squares` are of the samples' distances from an origin, which is one of the samples. */
  Sum = 4,
  Squares = 5,
  /** The magnitudes that went into `Total` and `Squares`, from which their rounding errors follow. */
  GrossTotal = 6,
  GrossSquares = 7,
}
