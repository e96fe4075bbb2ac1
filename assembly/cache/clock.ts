// The time that all threads agree on, in milliseconds. Each thread reads its own monotonic clock, and adds an offset
// that the bindings estimate. The heap's header holds the established time: a time that has certainly come. It is
// raised before an entry is treated as expired, no thread uses an earlier time, and a thread that is well behind it
// corrects its offset. So what has expired for one thread has expired for all, whatever happens to the wall clock.

import { Header } from '../heap/layout';
import { expiryTime } from '../sync/host';

/** A clock that is behind by no more than this is left alone: correcting for jitter would keep advancing the time. */
const TOLERANCE_MS: f64 = 2;

let offset: f64 = 0;
let isSet = false;
let kept: f64 = 0;

/**
 * Rounds up to 1/1024 ms. Such an offset adds to a fake clock's readings without rounding, so in a test an entry
 * expires at the exact millisecond.
 */
function inGrains(milliseconds: f64): f64 {
  return ceil(milliseconds * 1024) / 1024;
}

/** Sets this thread's offset from the bindings' estimate. Only the first call has any effect. */
export function cacheSetClock(estimate: f64): void {
  if (!isSet) offset = inGrains(estimate);
  isSet = true;
}

/** The time that has certainly come. */
export function establishedTime(): f64 {
  return reinterpret<f64>(Header.clock.loadUntraced());
}

export function time(): f64 {
  // The established time is read first. Otherwise a pause between the two readings would look like a slow clock.
  const floor = establishedTime();
  const own = expiryTime() + offset;
  if (own + TOLERANCE_MS < floor) offset += inGrains(floor - own);
  return max(own, floor);
}

/** Reads the clock once, and keeps the reading for the lookups that pass `LookupFlag.KeptTime`. */
export function cacheKeepTime(): void {
  kept = time();
}

export function keptTime(): f64 {
  return max(kept, establishedTime());
}

/** As `time`, from a clock reading that the bindings passed to this call, or 0. That saves a call to JavaScript. */
export function timeFrom(reading: f64): f64 {
  const floor = establishedTime();
  return reading && reading + offset + TOLERANCE_MS >= floor ? max(reading + offset, floor) : time();
}

/** Raises the established time to `moment`. The bits of positive floats have the same order as the floats. */
export function establish(moment: f64): void {
  const bits = reinterpret<u64>(moment);
  for (let seen = Header.clock.loadUntraced(); seen < bits && !Header.clock.replace(seen, bits); )
    seen = Header.clock.loadUntraced();
}

/** As `time`, for a writer. It also keeps the established time recent enough to set a new thread's clock by. */
export function timeOfWrite(): f64 {
  const moment = time();
  if (moment > establishedTime() + TOLERANCE_MS) establish(moment);
  return moment;
}

/** Whether `deadline` has come by `moment`. If so, it establishes that time, so that every thread will agree. */
export function hasPassed(deadline: f64, moment: f64): bool {
  if (deadline > moment) return false;
  establish(deadline);
  return true;
}
