// Long work is written as a generator, so that whoever runs it can pause it and let the thread do something else. The
// work asks `isSliceOver` between its steps, and yields if it is.

/** Work that may pause, and ends with a result. */
export type Steps<R = void> = Generator<void, R, void>;

/** When the running time slice ends, by `performance.now()`. It is infinite for work that nobody will pause. */
let sliceEnd = Number.POSITIVE_INFINITY;

export const isSliceOver = (): boolean => sliceEnd !== Number.POSITIVE_INFINITY && performance.now() > sliceEnd;

/** Resumes the work until it next yields, with a time slice that ends at `end`. */
export function runSlice<T, R>(work: Iterator<T, R, void>, end: number): IteratorResult<T, R> {
  const outerEnd = sliceEnd;
  sliceEnd = end;
  try {
    return work.next();
  } finally {
    sliceEnd = outerEnd;
  }
}

/** Runs the work without a pause. */
export function runToEnd<R>(steps: Steps<R>): R {
  for (;;) {
    const step = runSlice(steps, Number.POSITIVE_INFINITY);
    if (step.done) return step.value;
  }
}
