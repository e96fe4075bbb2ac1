// Counters. A counter has a cache line for each thread slot. A slot's next owner continues the previous owner's count,
// so a total outlives its threads. An increment is one store, so a kill cannot split it.

import { Event } from '../abi';
import { Header, LINE } from '../heap/layout';
import { Thread } from '../heap/thread';
import { word64 } from '../sync/atomic';

export function counterBytes(): u32 {
  return Header.settings.maxThreads * LINE;
}

export function counterAdd(counter: usize, amount: f64): void {
  const share = word64(counter + Thread.current.index * LINE);
  share.poke(share.peek() + <u64>amount);
}

export function counterTotal(counter: usize): f64 {
  let total: u64 = 0;
  for (let index: u32 = 0, end = Header.slotsUsed.load(); index < end; index++)
    total += word64(counter + index * LINE).load();
  return <f64>total;
}

export function eventTotal(event: Event): f64 {
  let total: u64 = 0;
  for (let index: u32 = 0, end = Header.slotsUsed.load(); index < end; index++) {
    total += word64(Thread.at(index).events + ((<usize>event) << 3)).load();
  }
  return <f64>total;
}
