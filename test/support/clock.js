import { onTestFinished, vi } from 'vitest';

/**
 * Stops this thread's monotonic clocks for the rest of the test. They move in whole milliseconds, so sums are exact.
 */
export function useClock() {
  const { bigint } = process.hrtime;
  const clock = {
    now: 2 ** 24,
    advance(milliseconds) {
      clock.now += milliseconds;
    },
  };
  performance.now = () => clock.now;
  process.hrtime.bigint = () => BigInt(clock.now) * 1_000_000n;
  onTestFinished(() => {
    delete performance.now;
    process.hrtime.bigint = bigint;
  });
  return clock;
}

/** Replaces the timer functions of these names with Vitest's for the rest of the test. */
export function useFakeTimers(...toFake) {
  vi.useFakeTimers({ toFake });
  onTestFinished(() => vi.useRealTimers());
}
