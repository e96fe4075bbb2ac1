// Who is waiting on which word, in a heap that processes share. The JavaScript engine keeps such lists for one process
// only.
//
// A blocked thread has the word's address in its thread slot. A thread's asynchronous waits are in a table in its
// scratch area, where each entry holds an address and how many of the thread's waits on that address have not ended. A
// notifier ends waits by clearing the address in the slot or lowering the entry's count, and then has the bindings wake
// that thread.
//
// A waiter registers and then loads the word; a notifier has stored the word, and then reads the registrations. So one
// of them sees the other. There is no lock, and a dead thread's registrations are ignored.

import { Life, Scratch } from '../abi';
import { Header, LINE, Region } from '../heap/layout';
import { Ownership, Thread } from '../heap/thread';
import { Hash } from '../map/layout/hash';
import { Word, word64 } from '../sync/atomic';
import { Woken } from './abi';

const TABLE_BYTES: u32 = Scratch.Bytes - Scratch.Waiters;
/**
 * An address hashes to one cache line of the table, and may take any entry there. The line's last entry is shared by
 * all addresses that find the others taken.
 */
const LINES: u32 = TABLE_BYTES / LINE;
const LAST_ENTRY: u32 = LINE - 8;

function tableOf(index: u32): usize {
  return Region.scratchAreas + index * Scratch.Bytes + Scratch.Waiters;
}

/** Neighbouring words get different lines, so even all 1,024 words of the watchers leave half of each line free. */
function lineOf(index: u32, address: u32): usize {
  return tableOf(index) + (((address >> 2) + <u32>Hash.mix(address >> 12)) & (LINES - 1)) * LINE;
}

function addressIn(entry: u64): u32 {
  return <u32>(entry >> 32);
}

/** Clears a thread slot's registrations. The slot's next owner calls this before it takes the slot. */
export function forgetWaiters(index: u32): void {
  Thread.at(index).blockedOn.store(0);
  for (let at: u32 = 0; at < TABLE_BYTES; at += 8) {
    if (word64(tableOf(index) + at).loadUntraced()) word64(tableOf(index) + at).store(0);
  }
}

export function waiterBlock(address: u32): void {
  Thread.current.blockedOn.store(address);
}

/** Ends the calling thread's blocking wait. Returns true if a notifier had ended it already. */
export function waiterUnblock(): bool {
  return Thread.current.blockedOn.exchange(0) === 0;
}

/** Registers an asynchronous wait of the calling thread's, and returns the entry that counts it. */
export function waiterAdd(address: u32): Word<u64> {
  const line = lineOf(Thread.current.index, address);
  let chosen = word64(line + LAST_ENTRY);
  for (let at: u32 = 0; at < LAST_ENTRY; at += 8) {
    const entry = word64(line + at);
    const seen = entry.load();
    if (addressIn(seen) === address) {
      entry.add(1);
      return entry;
    }
    if (seen === 0) chosen = entry;
  }
  chosen.add(chosen.address === line + LAST_ENTRY ? 1 : ((<u64>address) << 32) | 1);
  return chosen;
}

/** How many of the entry's waits are not yet over. */
export function waiterCount(entry: Word<u64>): u32 {
  return <u32>entry.load();
}

/** Withdraws one wait from the entry. Returns false if a notifier has lowered the count from `count` meanwhile. */
export function waiterWithdraw(entry: Word<u64>, count: u32): bool {
  const seen = entry.load();
  return <u32>seen === count && entry.replace(seen, seen - 1);
}

/** Frees an entry that counts no wait, for another address. */
export function waiterRelease(entry: Word<u64>): void {
  entry.store(0);
}

/** Ends up to `most` of the waits that an entry counts for `address`, and returns how many it has ended. */
function endWaits(entry: Word<u64>, address: u32, most: u32): u32 {
  for (let seen = entry.load(); addressIn(seen) === address && <u32>seen !== 0; seen = entry.load()) {
    const count = min(<u32>seen, most);
    if (entry.replace(seen, seen - count)) return count;
  }
  return 0;
}

export function waitersSlots(): u32 {
  return Header.slotsUsed.load();
}

/** Ends up to `most` waits on `address` of the thread in slot `index`. `Woken` describes the result. */
export function waitersWake(index: u32, address: u32, most: u32): u32 {
  const thread = Thread.at(index);
  if (Ownership.life(thread.ownership.loadUntraced()) !== Life.Running) return 0;
  const isBlocked = thread.blockedOn.loadUntraced() === address && thread.blockedOn.replace(address, 0);
  const line = lineOf(index, address);
  let ended: u32 = 0;
  for (let at: u32 = 0; at < LAST_ENTRY; at += 8) {
    if (addressIn(word64(line + at).loadUntraced()) === address)
      ended += endWaits(word64(line + at), address, most - u32(isBlocked));
  }
  // The waits in the shared last entry may be for other words, so all of them are ended, and none is counted.
  const hasOthers =
    word64(line + LAST_ENTRY).loadUntraced() !== 0 && endWaits(word64(line + LAST_ENTRY), 0, u32.MAX_VALUE) > 0;
  const flags = (isBlocked ? Woken.Blocked : 0) | (ended > 0 || hasOthers ? Woken.Async : 0);
  return ((ended + u32(isBlocked)) << Woken.CountShift) | flags;
}
