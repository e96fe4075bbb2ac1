// One wait for a write to a key; assembly/map/write/watch.ts has the protocol.

import { Scratch } from '../../../assembly/abi.js';
import type { Plain } from '../../codec/field.js';
import { delay, nextTurn } from '../scheduling/timers.js';
import { hasWaitAsync } from '../threads/waiting.js';
import type { Table } from './table.js';

/** Only where the runtime cannot wait. */
const POLL_MS = 10;

/**
 * Begin the wait, then read the key, and then await `ended` or call `end`: no write after that read is missed.
 * The wait may also end for no reason. It keeps no process alive, except where it has to poll.
 */
export class WriteWait {
  /** Never settles before the event loop has had a turn. */
  readonly ended: Promise<unknown>;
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
    // It leaves the word armed, since a kill between disarming and waking would strand the word's other watchers.
    const end = (): void => void (core.sleepers.delete(end) && core.waits.notify(words, index));
    if (wait.async) core.sleepers.add(end);
    this.end = end;
    this.ended = wait.async ? wait.value.then(() => core.sleepers.delete(end)) : nextTurn();
  }
}
