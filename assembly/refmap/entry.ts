// A RefMap's entry. It is the value of a record in an ordinary map, and goes through these phases:
//
//   Init ─▶ Live ⇄ Closing ─▶ Doomed ─▶ Uninit ─▶ Gone        (Init ─▶ Gone if `init` fails)
//    │                 └──▶ Orphan ──┘              ▲         (if the last holder has stopped)
//    └──▶ Left ─────────────────────────────────────┘         (if the thread detaches during `init`)
//
// - Init: the thread whose insert succeeded runs `init`. If that thread dies, `init` counts as failed.
// - Live: `init` has succeeded (`refMapPublish`), and threads hold references.
// - Closing: a thread has dropped its reference and seen no other holder (`tryDoom`). A new holder turns the entry back
//   to Live (`revive`).
// - Doomed: no holder is left, and the thread that closed the entry must run `uninit`.
// - Orphan: as Doomed, but no thread has that duty, because the last holder has stopped. A thread adopts the entry by
//   making it Doomed under its own id (`adopt`).
// - Uninit: `uninit` has begun (`refMapBeginUninit`). It counts as done even if its thread dies.
// - Left: `init` is still running in a thread that has detached (`refMapLeave`). `AcquireMode.Evict` ends the entry.
// - Gone: any thread may take the entry out of the map.
//
// An entry leaves the map only when it is Gone, and a key has one entry at a time, so `init` and `uninit` alternate.
//
// Closing exists because the holder slots can span many words, which cannot be read at one instant. A thread that takes
// a reference takes a holder slot and then loads the state. A closing thread stores Closing and then reads the holder
// slots. So one of them sees the other, and a taker that sees Closing turns it back, which makes the closing thread's
// final compare-and-swap fail. Hence no reference is ever taken to an entry that has been doomed.

import { Phase, Status } from '../abi';
import { reportSleep } from '../heap/deadlock';
import { Named } from '../heap/names';
import { Attachment } from '../map/layout/attachment';
import { Hash } from '../map/layout/hash';
import { Record } from '../map/layout/record';
import { field, Word } from '../sync/atomic';
import { Self } from '../sync/self';
import { Holders } from './holders';
import { RefMapState } from './map-state';

/** An entry's state word: a `Phase`, and above it a version (in Live and Closing) or the id of the owning thread. */
export class State {
  @inline static of(phase: Phase, detail: u64): u64 {
    return (detail << 3) | <u64>phase;
  }
  @inline static phase(state: u64): Phase {
    return <Phase>(state & 7);
  }
  @inline static detail(state: u64): u64 {
    return state >> 3;
  }
  @inline static isLive(state: u64): bool {
    return State.phase(state) <= Phase.Closing;
  }
}

const SLEEPERS: u32 = 1;
let tokensIssued: u32 = 0;

/** A wait token that is unlikely ever to recur at the same address, even after the entry's memory is reused. */
function newToken(): u32 {
  return <u32>Hash.mix(((<u64>Self.id) << 32) | ++tokensIssued) & ~SLEEPERS;
}

/** Call in a thread's second instance of the core, which must not repeat the tokens that the first has issued. */
export function skipEarlierTokens(): void {
  tokensIssued = 1 << 31;
}

@unmanaged
export class Entry {
  private attachmentWord: u32;
  private waitTokenWord: u32;
  private stateWord: u64;
  // The next three fields are immutable.
  /** The key in the form that a bucket's slot holds: the number itself, or the digest of its bytes. */
  key: u64;
  record: Record;
  /** Tells this entry from a later one at the same address. */
  serial: u32;

  @inline static get BYTES(): u32 {
    return <u32>offsetof<Entry>() + Holders.BYTES;
  }

  /** Makes a record that is not yet in the map into an entry, which this thread holds and must initialise. */
  static format(record: Record, key: u64): Entry {
    memory.fill(record.value, 0, Entry.BYTES);
    const entry = changetype<Entry>(record.value);
    entry.stateWord = State.of(Phase.Init, Self.id);
    entry.waitTokenWord = entry.serial = newToken();
    entry.key = key;
    entry.record = record;
    entry.holders.add();
    return entry;
  }

  @inline get address(): usize {
    return changetype<usize>(this);
  }
  @inline get identity(): u64 {
    return ((<u64>this.serial) << 32) | this.address;
  }
  @inline get state(): Word<u64> {
    return field<Word<u64>, Entry>(this, offsetof<Entry>('stateWord'));
  }
  /** The word that waiters sleep on. It changes at the end of each phase that a thread can wait for. */
  @inline private get waitToken(): Word<u32> {
    return field<Word<u32>, Entry>(this, offsetof<Entry>('waitTokenWord'));
  }
  /** The user's value, in a record without a key. It is attached once `init` has succeeded. */
  @inline get value(): Attachment {
    return Attachment.of(this.record);
  }
  @inline get holders(): Holders {
    return field<Holders, Entry>(this, offsetof<Entry>());
  }

  /** Sets the phase and wakes the waiters. Only the entry's owner, or the thread that recovers it, may call this. */
  announce(phase: Phase): void {
    this.state.store(State.of(phase, 0));
    this.wakeWaiters();
  }

  /**
   * Ends the duty of thread `id`, and returns false if that thread does not own the entry. An `init` counts as failed,
   * an `uninit` that has begun counts as done, and an `uninit` that has not begun is left to another thread.
   */
  giveUpDuty(id: u32): bool {
    const state = this.state.load();
    const phase = State.phase(state);
    if (phase < Phase.Init || phase > Phase.Uninit || State.detail(state) !== id) return false;
    this.announce(phase === Phase.Doomed ? Phase.Orphan : Phase.Gone);
    return true;
  }

  wakeWaiters(): void {
    if (this.waitToken.exchange(newToken()) & SLEEPERS) this.waitToken.notify(-1);
  }

  /** Returns `Status.Busy` and reports what to sleep on if the state is still `seen`; otherwise `Status.Retry`. */
  awaitChange(seen: u64): Status {
    // Pairs with `announce`: either `announce` finds the flag and notifies, or the load below finds the new state.
    const waitToken = this.waitToken.or(SLEEPERS) | SLEEPERS;
    if (this.state.load() !== seen) return Status.Retry;
    return reportSleep(this.waitToken, waitToken, <u32>State.detail(seen), this.serial);
  }

  /** Call after taking a holder slot. Returns the state, having turned Closing back to Live. */
  @inline revive(): u64 {
    while (true) {
      const state = this.state.load();
      if (State.phase(state) !== Phase.Closing) return state;
      this.state.replace(state, State.of(Phase.Live, State.detail(state)));
    }
  }

  /**
   * Call after freeing a holder slot, while pinned. Returns true if no holder is left and the state is now `doomed`. If
   * a step here fails, the thread that caused that is a holder or a later closer, and takes the duty over.
   */
  tryDoom(map: Named, doomed: u64): bool {
    if (this.holders.any) return false;
    const state = this.state.load();
    const closing = State.of(Phase.Closing, State.detail(state) + 1);
    if (!State.isLive(state) || !this.state.replace(state, closing) || this.holders.any) return false;
    RefMapState.beginCounting();
    const won = this.state.replace(closing, doomed);
    RefMapState.of(map).endCounting(won ? -1 : 0);
    return won;
  }
}
