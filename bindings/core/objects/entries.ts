// A RefMap's entries: the calls to the core, and the user's callbacks between them.

import { AcquireMode, Kind, Listing, Phase, Scratch, Status, Undo } from '../../../assembly/abi.js';
import { isolate, type Plain, Type } from '../../codec/field.js';
import { decodeText } from '../../codec/text.js';
import { show } from '../../errors/arguments.js';
import { warn } from '../../errors/warn.js';
import { Core, type ObservedRefMap, UNDO, type Undoer } from '../core.js';
import { Table } from '../map/table.js';
import { inBackground } from '../scheduling/background.js';
import { idleTimeout } from '../scheduling/timers.js';
import { type Handle, type HeldResources, OpenObjects } from './objects.js';

/** How soon a sweep is repeated, if it has met a busy lock. */
const RETRY_MS = 50;

/** An entry's address, and above it a serial number. 0 for none. */
export type EntryIdentity = bigint;

export interface Callbacks {
  init(key: unknown, arg: unknown): unknown;
  uninit?(value: unknown, key: unknown): void;
  format?(key: unknown, value: unknown): string;
}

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

/** The `init` calls on this thread's stack, innermost first. */
export interface InitCall {
  key: Plain;
  /** What it has returned. */
  result?: unknown;
  outer: InitCall | undefined;
}

/** What all of one thread's openings of a RefMap have in common. */
export class Holdings implements HeldResources {
  cleanupsSeen = 0;
  isSweepScheduled = false;
  /** Raised when all of the thread's references are released at once, which makes the earlier `Ref`s void. */
  generation = 0;
  /** Whose callbacks finish the entries that other threads leave. */
  finisher: Entries | undefined = undefined;
  /** What ends each pending wait on an atomic in a value. */
  readonly waits = new Set<() => void>();
  initialising: InitCall | undefined = undefined;
  /** The entries whose `init` has returned a promise. Once the thread has left one, it has that entry's identity. */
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

  /** Call on opening. A thread may open a map several times: the last `uninit` that it passed stands. */
  offerCallbacks(): void {
    const { handle, holdings, callbacks } = this;
    if (callbacks.uninit) {
      // An earlier sweep will have left the orphans alone.
      if (!holdings.finisher?.callbacks.uninit) holdings.cleanupsSeen = 0;
      this.core.wasm.refMapOfferUninit(handle.address);
    }
    if (callbacks.uninit || !holdings.finisher) holdings.finisher = this;
    this.sweep();
  }

  /** Whose `uninit` runs for this opening's references. */
  #responsible(): Entries {
    return this.callbacks.uninit ? this : this.#finisher();
  }

  #finisher(): Entries {
    return this.holdings.finisher ?? this;
  }

  /**
   * Runs `action`, whose calls may leave the thread with a reference or a duty that no `Ref` knows of
   * yet. If it throws before that is settled, the next repair settles it. Hot paths spell this out.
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

  /** A shortcut for 32-bit keys: the live entry, with a reference taken, or 0 if `acquire` has to decide. */
  take32(key: number): number {
    return this.core.wasm.refMapTake32(this.handle.address, key | 0);
  }

  /** See `refMapAcquire`. Read `entry` or `identity` before the next call. */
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

  /** Ends an `init` with its result. If this throws, call `remove`. */
  publish(entry: number, key: Plain, value: unknown): void {
    const { core, table } = this;
    // The `init` has succeeded, and only its thread has failed it.
    if (core.detached) this.#uninitUnstored(key, value);
    const plain = table.value.prepare(value);
    let status: Status;
    try {
      status = table.stage(plain, table.value.shape);
      if (status >= 0) core.wasm.refMapPublish(this.handle.address, entry);
    } catch (error) {
      core.wasm = core.repairing;
      core.abandon();
      // Likewise: the value is fit to store, and only the stack has overflowed.
      if (core.wasm.entryPhase(entry) === Phase.Init) this.#uninitUnstored(key, value);
      throw error;
    }
    this.handle.check(status);
  }

  /** As `publish`, for an `init` that has returned a promise. Calls `remove` itself. */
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

  /** Rejoins the heap for a moment, to let the next `init` begin. If that fails, its caller's timeout does. */
  #evictFromOutside(key: Plain, left: EntryIdentity): void {
    const { core, handle, table } = this;
    const visitor = new Core(core.module, core.memory, core.linker);
    try {
      if (visitor.attach(core.hostId) !== Status.Ok) return;
      const opened = new OpenObjects(visitor).open(handle.name, handle.label, {
        kind: Kind.Existing,
        type: handle.type,
      });
      new Entries(new Table(opened, table.key, table.value), this.callbacks).acquire(key, AcquireMode.Evict, left);
    } catch {
      // The map has been destroyed, the heap's file has been removed, or a lock is stuck.
    } finally {
      if (visitor.threadId) visitor.detach();
    }
  }

  #uninitUnstored(key: Plain, value: unknown): void {
    const { uninit } = this.#responsible().callbacks;
    try {
      uninit?.(value, key);
    } catch (error) {
      warn(`${this.label}: uninit threw for the abandoned key ${show(key)}`, error);
    }
  }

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

  /** Drops a reference. True if it was the last, and then `uninit` has run. */
  release(entry: number, key: Plain): boolean {
    this.core.observer?.reference('unref', this, entry, key);
    if (this.core.wasm.refMapRelease(this.handle.address, entry) !== Status.MustUninit) return false;
    this.#responsible().tearDown(entry, key);
    return true;
  }

  /** With `isBrief`, leaves the entry's removal to a later sweep rather than wait for a lock. */
  tearDown(entry: number, key: Plain, isBrief = false): void {
    const { uninit } = this.callbacks;
    // A stack overflow before the `try` leaves the entry, and its `uninit`, for later.
    const plain = uninit && plainValueOf(this.table, entry);
    if (uninit) this.core.wasm.refMapBeginUninit(entry);
    try {
      uninit?.(this.table.value.revive(plain as Plain), key);
    } finally {
      if (isBrief) this.core.briefly(() => this.remove(entry));
      else this.remove(entry);
    }
  }

  /** As `tearDown`, where no caller has asked for it and so none should get its error. */
  tearDownUnasked(entry: number, key: Plain, isBrief = false): void {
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
   * Finishes the entries that dead or detached threads have left. If it `isBrief`, a timer does what a busy lock
   * has prevented. An `uninit` has the usual lock timeout either way.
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
        this.tearDownUnasked(this.entry, this.#registerKey(), isBrief);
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
