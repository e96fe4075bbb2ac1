// The time that all threads agree on, in milliseconds. Each reads its own monotonic clock, plus an offset
// that the bindings estimate. The header holds a time that has certainly come: it is raised before an entry
// is treated as expired, no thread reads less, and one that is well behind corrects its offset. So what
// has expired for one thread has for all, whatever happens to the wall clock.

import { Header } from '../heap/layout';
import { expiryTime } from '../sync/host';

/** Clocks that are this close are left alone: correcting for jitter would push the time ever forwards. */
const TOLERANCE_MS: f64 = 2;

let offset: f64 = 0;
let isSet = false;
let kept: f64 = 0;

/** Rounds up to 1/1024 ms. Such an offset adds exactly to a fake clock's readings, so an entry expires at its very millisecond. */
function inGrains(milliseconds: f64): f64 {
  return ceil(milliseconds * 1024) / 1024;
}

export function cacheSetClock(estimate: f64): void {
  if (!isSet) offset = inGrains(estimate);
  isSet = true;
}

/** The time that has certainly come. */
export function establishedTime(): f64 {
  return reinterpret<f64>(Header.clock.loadUntraced());
}

export function time(): f64 {
  // This first, or a pause between the two would look like a slow clock.
  const floor = establishedTime();
  const own = expiryTime() + offset;
  if (own + TOLERANCE_MS < floor) offset += inGrains(floor - own);
  return max(own, floor);
}

/** Reads the clock for the hits that come with `LookupFlag.KeptTime`. */
export function cacheKeepTime(): void {
  kept = time();
}

export function keptTime(): f64 {
  return max(kept, establishedTime());
}

/** As `time`, given a reading that the bindings took during this call, which is cheaper than calling out; or 0. */
export function timeFrom(reading: f64): f64 {
  const floor = establishedTime();
  return reading && reading + offset + TOLERANCE_MS >= floor ? max(reading + offset, floor) : time();
}

/** The bits of positive floats order as the floats do. */
export function establish(moment: f64): void {
  const bits = reinterpret<u64>(moment);
  for (let seen = Header.clock.loadUntraced(); seen < bits && !Header.clock.replace(seen, bits); )
    seen = Header.clock.loadUntraced();
}

/** For a writer, which keeps the header's time fresh enough to set a new thread's clock by. */
export function timeOfWrite(): f64 {
  const moment = time();
  if (moment > establishedTime() + TOLERANCE_MS) establish(moment);
  return moment;
}

export function hasPassed(deadline: f64, moment: f64): bool {
  if (deadline > moment) return false;
  establish(deadline);
  return true;
}
