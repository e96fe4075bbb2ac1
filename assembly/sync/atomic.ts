// Every atomic access goes through this file. All are sequentially consistent, which is WebAssembly's only memory
// order. Each word is always accessed at one width, because accesses of mixed widths do not synchronise.

import { Check } from './check';
import { notifyAcrossProcesses, sleepAcrossProcesses } from './host';

export class Futex {
  /** Whether other processes share the memory. If so, the bindings do the waiting; see processes/waiters.ts. */
  static spanProcesses: bool = false;

  /** Wakes up to `waiters` of the word's waiters, or all of them if that is -1. Returns how many it woke. */
  static notify(address: usize, waiters: i32): i32 {
    return Futex.spanProcesses ? notifyAcrossProcesses(address, waiters) : atomic.notify(address, waiters);
  }

  /** Sleeps while the word holds `expected`. Traps on a thread that may not block. */
  static sleep(word: Word<u32>, expected: u32, milliseconds: f64): void {
    if (Futex.spanProcesses) sleepAcrossProcesses(word.address, expected, milliseconds);
    else sleepOn(word, expected, milliseconds);
  }
}

/** A word of shared memory. A reference to it is its address. */
@unmanaged
export class Word<T> {
  @inline get address(): usize {
    return changetype<usize>(this);
  }

  @inline load(): T {
    Check.step(this.address);
    return atomic.load<T>(this.address);
  }

  /** As `load`, but without the checked build's test hook. For long scans, where tests need not stop at each word. */
  @inline loadUntraced(): T {
    return atomic.load<T>(this.address);
  }

  @inline store(value: T): void {
    Check.step(this.address);
    atomic.store<T>(this.address, value);
  }

  @inline exchange(value: T): T {
    Check.step(this.address);
    return atomic.xchg<T>(this.address, value);
  }

  @inline compareExchange(expected: T, next: T): T {
    Check.step(this.address);
    return atomic.cmpxchg<T>(this.address, expected, next);
  }

  /** A compare-and-swap that returns whether it succeeded. */
  @inline replace(expected: T, next: T): bool {
    return this.compareExchange(expected, next) === expected;
  }

  @inline add(delta: T): T {
    Check.step(this.address);
    return atomic.add<T>(this.address, delta);
  }

  @inline and(mask: T): T {
    Check.step(this.address);
    return atomic.and<T>(this.address, mask);
  }

  @inline or(mask: T): T {
    Check.step(this.address);
    return atomic.or<T>(this.address, mask);
  }

  @inline xor(mask: T): T {
    Check.step(this.address);
    return atomic.xor<T>(this.address, mask);
  }

  @inline notify(waiters: i32): i32 {
    Check.step(this.address);
    return Futex.notify(this.address, waiters);
  }

  /** A plain load, for the one thread that may change the word. */
  @inline peek(): T {
    return load<T>(this.address);
  }

  /**
   * A plain store, for a word that no lock-free reader depends on: a word that is not yet published, a word that a lock
   * guards, or a note that recovery reads once this thread has stopped.
   */
  @inline poke(value: T): void {
    Check.step(this.address);
    store<T>(this.address, value);
  }
}

/** Whatever lies `offset` bytes into `owner`. */
export function field<T, Owner>(owner: Owner, offset: usize): T {
  return changetype<T>(changetype<usize>(owner) + offset);
}

export function word32(address: usize): Word<u32> {
  return changetype<Word<u32>>(address);
}

export function word64(address: usize): Word<u64> {
  return changetype<Word<u64>>(address);
}

/**
 * The build never inlines this function, because in Node 20, V8's baseline compiler overwrites half of a function's
 * last local when that function waits.
 */
function sleepOn(word: Word<u32>, expected: u32, milliseconds: f64): void {
  atomic.wait<u32>(word.address, expected, <i64>(milliseconds * 1e6));
}
