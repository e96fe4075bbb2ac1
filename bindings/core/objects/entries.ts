// A RefMap's calls into the core, and the user's `uninit` between them. An `entry` is an entry's address;
// assembly/refmap/entry.ts describes the phases of its life.

import { AcquireMode, Kind, Listing, Phase, Scratch, Status, Undo } from '../../../assembly/abi.js';
import { isolate, type Plain, Type } from '../../codec/field.js';
import { decodeText } from '../../codec/text.js';
import { show } from '../../errors/arguments.js';
import { warn } from '../../errors/warn.js';
import { Core, type ObservedRefMap, UNDO, type Undoer } from '../core.js';
import { Table } from '../map/table.js';
import { inBackground, reportFailure } from '../scheduling/background.js';
import { idleTimeout } from '../scheduling/timers.js';
import { type Handle, type HeldResources, OpenObjects } from './objects.js';

/** How soon a sweep is repeated, if it has met a busy lock. */
const RETRY_MS = 50;

/** An entry's address, with a serial number in the upper bits that tells apart entries at one address. 0 means none. */
export type EntryIdentity = bigint;

export interface Callbacks {
  init(key: unknown, arg: unknown): unknown;
  uninit?(value: unknown, key: unknown): void;
  format?(key: unknown, value: unknown): string;
}

/** Copies out an entry's value, still encoded. */
export function plainValueOf(table: Table, entry: number): Plain {
  const { core } = table;
  try {
    return table.result(core.wasm.refMapValue(entry, table.value.shape));
  } catch (error) {
    core.wasm = core.repairing;
    core.abandon();
    throw error;
  }
}

/** One `init` call on this thread's stack. `outer` links it to the call that encloses it. */
export interface InitCall {
  key: Plain;
  /** What `init` returned, once it has. */
  result?: unknown;
  outer: InitCall | undefined;
}

/** The state that all of one thread's openings of a RefMap share. */
export class Holdings implements HeldResources {
  /** The map's count of cleanup requests at this thread's last sweep. Setting it to -1 forces the next sweep. */
  cleanupsSeen = 0;
  isSweepScheduled = false;
  /** Raised when all of the thread's references are released at once, which invalidates the earlier `Ref`s. */
  generation = 0;
  /** The opening whose `uninit` runs for entries that other threads have abandoned. */
  finisher: Entries | undefined = undefined;
  /** For each pending wait on an atomic in one of the map's values, the function that wakes it. */
  readonly waits = new Set<() => void>();
  initialising: InitCall | undefined = undefined;
  /**
   * The entries whose `init` has returned a promise that is still pending. Each maps to `undefined` until the thread
   * detaches, and then to the entry's identity, by which it can be found again.
   */
  readonly pending = new Map<number, EntryIdentity | undefined>();

  static of(handle: Handle): Holdings {
    handle.held ??= new Holdings();
    return handle.held as Holdings;
  }

  sweep(): void {
    this.finisher?.sweep();
  }

  releaseAll(): void {
    this.voidReferences();
    this.finisher?.releaseAll();
  }

  voidReferences(): void {
    for (const wake of this.waits) wake();
    this.generation++;
  }
}

/** One opening of a RefMap. */
export class Entries implements ObservedRefMap, Undoer {
  readonly table: Table;
  readonly handle: Handle;
  readonly core: Core;
  readonly callbacks: Callbacks;
  readonly holdings: Holdings;
  readonly label: string;

  constructor(table: Table, callbacks: Callbacks) {
    this.table = table;
    this.handle = table.handle;
    this.core = table.core;
    this.callbacks = callbacks;
    this.holdings = Holdings.of(table.handle);
    this.label = table.handle.label;
  }

  /** Call this on opening. If a thread opens a map several times, the last `uninit` that it passed is the fallback. */
  offerCallbacks(): void {
    const { handle, holdings, callbacks } = this;
    if (callbacks.uninit) {
      // Sweep again, since without an `uninit` an earlier sweep has skipped the abandoned entries.
      if (!holdings.finisher?.callbacks.uninit) holdings.cleanupsSeen = 0;
      this.core.wasm.refMapOfferUninit(handle.address);
    }
    if (callbacks.uninit || !holdings.finisher) holdings.finisher = this;
    this.sweep();
  }

  /** The opening whose `uninit` runs for this opening's references: this one if it has an `uninit`. */
  #uninitOwner(): Entries {
    return this.callbacks.uninit ? this : this.#finisher();
  }

  #finisher(): Entries {
    return this.holdings.finisher ?? this;
  }

  /**
   * Runs `action`, whose calls into the core may gain a reference, or the duty to run `init` or `uninit`, that no `Ref`
   * owns yet. The core notes that in the undo register. If `action` throws, the note goes into `core.undoLog`, and the
   * next repair gives up what it names. `RefMap.ref` and `Ref.unref` repeat this code inline, for speed.
   */
  withUndo<T>(action: () => T): T {
    const { core } = this;
    const outer = core.words[UNDO];
    core.words[UNDO] = 0;
    try {
      return action();
    } catch (error) {
      core.undoLog[core.undoLog.length] = this;
      core.undoLog[core.undoLog.length] = core.words[UNDO];
      core.wasm = core.repairing;
      core.abandon();
      core.repairSoon();
      throw error;
    } finally {
      core.words[UNDO] = outer;
    }
  }

  rollBack(undo: number): void {
    if (undo === 0) return;
    this.holdings.cleanupsSeen = -1;
    this.core.wasm.refMapAbandon(this.handle.address, undo);
    Promise.resolve().then(() => this.#sweepInBackground());
  }

  /** The fast path for 32-bit keys: takes a reference to a live entry and returns that. After 0, call `acquire`. */
  take32(key: number): number {
    return this.core.wasm.refMapTake32(this.handle.address, key | 0);
  }

  /** Looks the key up; `refMapAcquire` describes the statuses. Read `entry` or `identity` before the next call. */
  acquire(key: Plain, mode: AcquireMode, awaited?: EntryIdentity): Status {
    const { core, handle } = this;
    this.table.putKey(key);
    if (awaited !== undefined) core.view.setBigUint64(Scratch.Expected, awaited, true);
    return handle.check(core.wasm.refMapAcquire(handle.address, mode));
  }

  get entry(): number {
    return this.core.view.getInt32(Scratch.Result, true);
  }

  get identity(): EntryIdentity {
    return this.core.view.getBigUint64(Scratch.Result, true);
  }

  /** Stores the result of `init`, and makes the entry live. If this throws, call `remove`. */
  publish(entry: number, key: Plain, value: unknown): void {
    const { core, table } = this;
    // The thread has detached during a successful `init`. Storing will throw, so the value gets its `uninit` now.
    if (core.detached) this.#uninitUnstored(key, value);
    const plain = table.value.prepare(value);
    let status: Status;
    try {
      status = table.stage(plain, table.value.shape);
      if (status >= 0) core.wasm.refMapPublish(this.handle.address, entry);
    } catch (error) {
      core.wasm = core.repairing;
      core.abandon();
      // The value was valid and only the stack has overflowed, so it gets its `uninit` unless it was published.
      if (core.wasm.entryPhase(entry) === Phase.Init) this.#uninitUnstored(key, value);
      throw error;
    }
    this.handle.check(status);
  }

  /** As `publish`, for an `init` that has returned a promise. On failure it removes the entry itself. */
  async publishLater<T>(entry: number, key: Plain, promise: PromiseLike<unknown>, then: () => T): Promise<T> {
    const { pending } = this.holdings;
    pending.set(entry, undefined);
    try {
      this.publish(entry, key, await promise);
    } catch (error) {
      const left = pending.get(entry);
      if (left) this.#evictFromOutside(key, left);
      else this.remove(entry);
      throw error;
    } finally {
      pending.delete(entry);
    }
    return then();
  }

  /**
   * Removes an entry whose `init` has ended after its thread detached, so that the key's next `init` can begin. It
   * attaches again for a moment to do so. If that fails, a waiting caller removes the entry when its timeout ends.
   */
  #evictFromOutside(key: Plain, left: EntryIdentity): void {
    const { core, handle, table } = this;
    const temporary = new Core(core.module, core.memory, core.linker);
    try {
      if (temporary.attach(core.hostId) !== Status.Ok) return;
      const opened = new OpenObjects(temporary).open(handle.name, handle.label, {
        kind: Kind.Existing,
        type: handle.type,
      });
      new Entries(new Table(opened, table.key, table.value), this.callbacks).acquire(key, AcquireMode.Evict, left);
    } catch (error) {
      // A `HeapError` is expected if the map has been destroyed, the heap's file removed, or a lock is stuck. Nothing
      // is thrown, because the caller has an error of its own to pass on.
      if ((error as Error).name !== 'HeapError') reportFailure(handle, `${this.label}: removing an entry`, error);
    } finally {
      if (temporary.threadId) temporary.detach();
    }
  }

  /** Runs `uninit` for a value that `init` made but that could not be stored. */
  #uninitUnstored(key: Plain, value: unknown): void {
    const { uninit } = this.#uninitOwner().callbacks;
    try {
      uninit?.(value, key);
    } catch (error) {
      warn(`${this.label}: uninit threw for the abandoned key ${show(key)}`, error);
    }
  }

  /** Removes an entry after its `uninit`, or after a failed `init`. */
  remove(entry: number): void {
    const { core } = this;
    if (!core.detached) core.wasm.refMapRemove(this.handle.address, entry);
  }

  value(entry: number): unknown {
    return this.table.value.revive(plainValueOf(this.table, entry));
  }

  count(entry: number): number {
    return this.core.wasm.refMapCount(entry);
  }

  format(entry: number, key: Plain): string | undefined {
    const { format } = this.callbacks;
    return format && String(format(isolate(key), this.value(entry)));
  }

  /** The shared bytes of a `'bytes'` value. */
  view(entry: number): Uint8Array {
    const { core, table } = this;
    if (table.value.type !== Type.Bytes) {
      throw new TypeError(`${this.label}: view and atomic need bytes values, and these are ${table.value.name}`);
    }
    core.wasm.refMapView(entry);
    const start = core.view.getUint32(Scratch.Result + 4, true);
    return core.heapBytes.subarray(start, start + core.view.getUint32(Scratch.Result, true));
  }

  /** Drops a reference. Returns true if it was the last, in which case `uninit` has run. */
  release(entry: number, key: Plain): boolean {
    this.core.observer?.reference('unref', this, entry, key);
    if (this.core.wasm.refMapRelease(this.handle.address, entry) !== Status.MustUninit) return false;
    this.#uninitOwner().tearDown(entry, key);
    return true;
  }

  /** Runs `uninit` and removes the entry. With `isBrief`, a busy lock leaves the removal to a later sweep. */
  tearDown(entry: number, key: Plain, isBrief = false): void {
    const { uninit } = this.callbacks;
    // A stack overflow before the `try` leaves the entry as it is, so that its `uninit` can still run later.
    const plain = uninit && plainValueOf(this.table, entry);
    if (uninit) this.core.wasm.refMapBeginUninit(entry);
    try {
      uninit?.(this.table.value.revive(plain as Plain), key);
    } finally {
      if (isBrief) this.core.briefly(() => this.remove(entry));
      else this.remove(entry);
    }
  }

  /** As `tearDown`, for an entry that another thread has abandoned. No caller caused it, so an error is a warning. */
  tearDownAbandoned(entry: number, key: Plain, isBrief = false): void {
    try {
      this.withUndo(() => {
        this.core.words[UNDO] = entry | Undo.Uninit;
        this.#finisher().tearDown(entry, key, isBrief);
      });
    } catch (error) {
      warn(`${this.label}: uninit threw for the abandoned key ${show(key)}`, error);
    }
  }

  /**
   * Runs `uninit` for the entries that dead or detached threads have abandoned, and removes them. With `isBrief` it
   * hardly waits for a lock, and a timer retries what was left. `uninit` has the usual lock timeout either way.
   */
  sweep(isBrief = true): void {
    const { core, handle, holdings } = this;
    const cleanupRequests = core.wasm.refMapCleanupRequests(handle.address);
    if (cleanupRequests === holdings.cleanupsSeen) return;
    const hasUninit = this.#finisher().callbacks.uninit !== undefined;
    holdings.cleanupsSeen = cleanupRequests;
    this.withUndo(() => {
      for (let from = 0; !core.detached; ) {
        const findOrphan = (): Status => core.wasm.refMapSweep(handle.address, from, hasUninit);
        const status = isBrief ? core.briefly(findOrphan) : findOrphan();
        if (status !== Status.MustUninit) {
          if (status < 0) holdings.cleanupsSeen = -1;
          if (status !== Status.Closed && core.wasm.refMapCleanupRequests(handle.address) !== holdings.cleanupsSeen)
            this.#sweepLater();
          return;
        }
        from = core.report(Listing.End);
        this.tearDownAbandoned(this.entry, this.#registerKey(), isBrief);
      }
    });
  }

  #sweepLater(): void {
    const { holdings } = this;
    if (holdings.isSweepScheduled) return;
    idleTimeout(RETRY_MS, () => {
      holdings.isSweepScheduled = false;
      this.#sweepInBackground();
    });
    holdings.isSweepScheduled = true;
  }

  #sweepInBackground(): void {
    inBackground(this.handle, `${this.label}: finishing abandoned entries`, () => this.sweep());
  }

  /** Copies out the key that the core has left in the registers. */
  #registerKey(): Plain {
    const { view, bytes } = this.core;
    const { key } = this.table;
    if (key.isNumeric) return key.load(view, Scratch.Key, bytes);
    const length = view.getUint32(Scratch.Key, true);
    if (key.type === Type.String) return decodeText(bytes, Scratch.KeyBytes, length);
    return bytes.slice(Scratch.KeyBytes, Scratch.KeyBytes + length);
  }

  /** Drops all of this thread's references, before it detaches. */
  releaseAll(): void {
    const { core, handle, holdings } = this;
    for (const [entry, left] of holdings.pending) {
      if (left) continue;
      core.wasm.refMapLeave(entry);
      holdings.pending.set(entry, this.identity);
    }
    core.wasm.refMapReleaseAll(handle.address);
    this.sweep(false);
  }
}
