// One wait for a write to a key; assembly/map/write/watch.ts has the protocol.

import { Scratch } from '../../../assembly/abi.js';
import type { Plain } from '../../codec/field.js';
import { delay, nextTurn } from '../scheduling/timers.js';
import { hasWaitAsync } from '../threads/waiting.js';
import type { Table } from './table.js';

/** How often to poll in a runtime that has no usable `Atomics.waitAsync`. */
const POLL_MS = 10;

/**
 * Construct the wait, then read the key, and then await `ended` or call `end`. In that order, no write after the read
 * is missed. The wait may also end spuriously. It does not keep the process alive, except where it has to poll.
 */
export class WriteWait {
  /** Never settles before the event loop has had a turn. */
  readonly ended: Promise<unknown>;
  /** Ends the wait early. */
  readonly end: () => void;

  constructor(table: Table, key: Plain, milliseconds = Number.POSITIVE_INFINITY) {
    if (!hasWaitAsync) {
      this.ended = delay(POLL_MS);
      this.end = () => {};
      return;
    }
    const { core, handle } = table;
    table.putKey(key);
    const index = core.wasm.watchArm(handle.address) / 4;
    const words = core.heapWords as Int32Array<SharedArrayBuffer>;
    const wait = core.waits.waitAsync(words, index, core.words[Scratch.Detail / 4], milliseconds);
    // `end` leaves the word marked as watched. If it cleared the mark and was killed before it notified, no writer
    // would wake the word's other watchers.
    const end = (): void => void (core.sleepers.delete(end) && core.waits.notify(words, index));
    if (wait.async) core.sleepers.add(end);
    this.end = end;
    this.ended = wait.async ? wait.value.then(() => core.sleepers.delete(end)) : nextTurn();
  }
}
