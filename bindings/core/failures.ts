// The errors for failures that the core reports, with advice on what to do about each.

import { HeapError } from '../errors/heap-error.js';

/** Up to this share of the heap in use, compaction finds room for any value of up to 1% of the heap. */
const ASSURED_USE = 0.7;
/** That assurance covers a value of up to this share of the heap, in a heap of at least this size. */
const ASSURED_VALUE = 0.01;
const ASSURED_HEAP_BYTES = 2 ** 23;
/** Compaction gives up at about this share of the heap in use. */
const HIGHEST_USE = 0.9;
/** Lost blocks that take this share of the heap are named as the cause of any failure. */
const NOTABLE_LOSS = 0.05;

/** The state of the heap when an allocation of `wantedBytes` failed. */
export interface Shortage {
  maxBytes: number;
  usedBytes: number;
  retiredBytes: number;
  wantedBytes: number;
  /** The thread that kept memory from being freed or moved, or 0. */
  reader: number;
  /** The bytes that are allocated but belong to nothing. */
  lostBytes: number;
  /** How many kills and stack overflows there have been, each of which may have lost blocks. */
  interruptions: number;
}

/** Names the likeliest cause of a full heap, and its remedy. `self` is this thread's id. */
function adviceFor(shortage: Shortage, self: number): string {
  const { maxBytes, usedBytes, retiredBytes, wantedBytes, reader, lostBytes, interruptions } = shortage;
  const live = (usedBytes - retiredBytes) / maxBytes;
  const wanted = wantedBytes / maxBytes;
  if (wanted > HIGHEST_USE) return 'Ask for less';
  if (reader && live + wanted < HIGHEST_USE) {
    const cause =
      reader === self ? 'This thread is in a read section' : `Thread ${reader} is in a read section or dead`;
    return `${cause}, so no memory can be freed or moved. Keep sections short and recover dead threads`;
  }
  // However small they are, lost blocks break up the free space.
  if (lostBytes > NOTABLE_LOSS * maxBytes || (lostBytes > 0 && live + wanted <= ASSURED_USE)) {
    return (
      `About ${lostBytes} bytes are in blocks that ${interruptions} kills of threads or stack overflows have lost. ` +
      'Like named objects and RefMap entries they cannot move, and only a new heap gets rid of them. Let workers ' +
      'end by themselves rather than terminate them'
    );
  }
  if (live > ASSURED_USE)
    return `Delete entries (below ${100 * ASSURED_USE}% use, a value of up to 1% of the heap fits)`;
  if (wanted > ASSURED_VALUE || maxBytes < ASSURED_HEAP_BYTES) return 'Delete entries, store smaller values';
  return 'Its free space lies between blocks that cannot move. Release RefMap entries, destroy named objects';
}

export function fullError(label: string, shortage: Shortage, self: number): HeapError {
  const { wantedBytes, usedBytes, maxBytes } = shortage;
  return new HeapError(
    'ERR_HEAP_FULL',
    `${label}: the heap has no room for ${wantedBytes} bytes (${usedBytes} of ${maxBytes} in use). ` +
      `${adviceFor(shortage, self)}, or create the heap with a larger maxBytes.`,
  );
}

/**
 * `holder` and `self` are thread ids. `pid` is the holder's process id if it is alive in another process, or else 0.
 */
export function timeoutError(label: string, holder: number, self: number, pid = 0): HeapError {
  const advice = pid
    ? ` of process ${pid}. If that has been stopped, let it go on or kill it`
    : `. If that thread has stopped for good, call heap.recover(${holder})`;
  const cause =
    holder === self
      ? 'another task of this thread. If that is only slow'
      : `thread ${holder}${advice}; if it is only slow`;
  const error = new HeapError('ERR_LOCK_TIMEOUT', `${label}: timed out waiting for ${cause}, raise the timeout.`);
  return Object.assign(error, { holder });
}

export function destroyedError(label: string): HeapError {
  return new HeapError('ERR_CLOSED', `${label} has been destroyed. Open the name again to get a new one.`);
}

export function detachedError(): HeapError {
  return new HeapError(
    'ERR_CLOSED',
    'This thread has detached from the heap. Attach again, and open its objects anew.',
  );
}
