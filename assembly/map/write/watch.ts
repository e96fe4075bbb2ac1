// Waking the watchers of a key when it is written. All maps share one table of words. A watcher arms the word that its
// key's hash picks: it stores a mark made from the hash, or `SEVERAL` if the word has another key's mark. It then
// begins to wait on the word, and then reads the key. A writer stores its value and then loads the word, so either the
// watcher reads the new value or the writer sees the mark.
//
// Waking disarms the word. So a watcher that has ended or died costs just one needless wake-up, and nothing has to be
// cleaned up after it.

import { Layout } from '../../abi';
import { Named } from '../../heap/names';
import { Registers } from '../../heap/scratch';
import { Futex, Word, word32 } from '../../sync/atomic';
import { Hash, hashOf } from '../layout/hash';
import { Lookup } from '../read/lookup';

const WORDS: u32 = 1024;
const SEVERAL: u32 = 2;

function wordAt(index: u32): Word<u32> {
  return word32(((index & (WORDS - 1)) << 2) + Layout.Watches);
}

function markOf(hash: u64): u32 {
  return Hash.position(hash) | 1;
}

export class Watch {
  /** Whether a key with this hash may have a watcher. */
  @inline static isArmed(hash: u64): bool {
    return wordAt(<u32>hash).load() !== 0;
  }

  /** Wakes the watchers of the key with this hash. Call after the store that changes the key. */
  @inline static announce(hash: u64): void {
    if (Watch.isArmed(hash)) wakeFor(hash);
  }
}

function wakeFor(hash: u64): void {
  const word = wordAt(<u32>hash);
  const mark = word.load();
  if (mark === markOf(hash) || mark === SEVERAL) watchWake(word.address);
}

function watchWake(address: usize): void {
  word32(address).store(0);
  word32(address).notify(-1);
}

/**
 * Wakes the watchers of all keys, as a `clear` must. Pass `evenDisarmed` after a writer has stopped, because it may
 * have stopped between disarming a word and waking its watchers.
 */
export function wakeAllWatchers(evenDisarmed: bool): void {
  for (let index: u32 = 0; index < WORDS; index++) {
    const word = wordAt(index);
    if (word.loadUntraced()) watchWake(word.address);
    else if (evenDisarmed) Futex.notify(word.address, -1);
  }
}

/** Arms the word of the key in `Registers`, and returns its address. `Scratch.Detail` gets the value to sleep on. */
export function watchArm(map: Named): usize {
  const hash = hashOf(map, Lookup.registerKey(map, map.shape));
  const word = wordAt(<u32>hash);
  while (true) {
    const seen = word.load();
    const mark = seen === 0 || seen === markOf(hash) ? markOf(hash) : SEVERAL;
    Registers.setDetail(mark);
    if (word.replace(seen, mark)) return word.address;
  }
}
