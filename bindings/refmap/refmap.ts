// `RefMap`, the public map of reference-counted entries. This file runs `init`, and waits for other callers' `init` and
// `uninit`; core/objects/entries.ts makes the calls into the WebAssembly core.

import { AcquireMode, Kind, Status } from '../../assembly/abi.js';
import { isolate, type Plain } from '../codec/field.js';
import { UNDO } from '../core/core.js';
import { Columns } from '../core/map/listing.js';
import { Table } from '../core/map/table.js';
import { type Callbacks, Entries, type EntryIdentity, type InitCall } from '../core/objects/entries.js';
import { labelFor, type OpenObjects } from '../core/objects/objects.js';
import { block, Deadline, settle, sleepWhileBusy, type Waiting } from '../core/threads/waiting.js';
import { checkFunction, checkMilliseconds, checkOptions, isThenable, show } from '../errors/arguments.js';
import { HeapError } from '../errors/heap-error.js';
import { display, INSPECT, type InspectArguments } from '../errors/inspect.js';
import { TableIterator } from '../map/iterator.js';
import { Ref } from './ref.js';

/** The options of `heap.refMap`. The types must be the same in every thread, and each thread has its own callbacks. */
export interface RefMapOptions<KT, VT, K, V, A = unknown> {
  /** The type of the keys: `'u32'`, `'i32'`, `'f64'`, `'u64'`, `'i64'`, `'string'` or `'bytes'`. */
  key: KT;
  /** The type of the values: any key type, `'json'`, or a codec. */
  value: VT;
  /**
   * Makes the value for an absent key. `arg` is the second argument of `ref` or `refAsync`, and only `refAsync` accepts
   * a promise. It runs under no lock. If it throws, or returns what cannot be stored, its caller gets the error and
   * `uninit` is not called.
   */
  init(key: K, arg: A): V | PromiseLike<V>;
  /**
   * Tears a value down, synchronously, after its last reference has been released. It runs on the thread that released
   * that reference, so pass it in every thread. If it throws, the entry is still removed.
   */
  uninit?(value: V, key: K): void;
  /** Describes an entry in the message of `ERR_LEAKED` and in logs. By default the key alone is shown. */
  format?(key: K, value: V): string;
  /**
   * The milliseconds to wait for another caller's `init` or `uninit` before `ERR_LOCK_TIMEOUT`; may be `Infinity`. By
   * default the heap's `lockTimeout`, so raise it if `init` can take longer than that.
   */
  timeout?: number;
}

const MAX_NAMED_LEAKS = 20;

/** Holds the promise that a `refAsync` call returns, so that the call can detect an `init` that returns it. */
type OwnPromise = { promise?: Promise<unknown> };
type RefOrPromise<K, V> = Ref<K, V> | Promise<Ref<K, V>>;

/**
 * A map whose entries live exactly as long as some thread holds a reference to them. For each key,
 * `init` and `uninit` strictly alternate, across all threads. Get one from `heap.refMap`.
 */
export class RefMap<K, V, A = unknown> implements Iterable<Ref<K, V>> {
  /** The name under which every thread opens this map. */
  readonly name: string;
  readonly #entries: Entries;
  readonly #timeout: number | undefined;

  /** @internal */
  constructor(objects: OpenObjects, name: string, options: RefMapOptions<unknown, unknown, unknown, unknown>) {
    const label = labelFor('refMap', name);
    checkOptions(label, options, ['key', 'value', 'init', 'uninit', 'format', 'timeout']);
    const { init, uninit, format, timeout } = options;
    checkFunction(`${label}: init`, init);
    if (uninit !== undefined) checkFunction(`${label}: uninit`, uninit);
    if (format !== undefined) checkFunction(`${label}: format`, format);
    if (timeout !== undefined) checkMilliseconds(`${label}: the timeout`, timeout);
    const table = Table.open(objects, Kind.RefMap, name, label, options.key, options.value);
    this.name = name;
    this.#entries = new Entries(table, { init, uninit, format } satisfies Callbacks);
    this.#timeout = timeout;
    this.#entries.offerCallbacks();
  }

  /**
   * The number of live entries, without those whose `init` or `uninit` is running. Never blocks.
   *
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  get size(): number {
    const { core, handle } = this.#entries;
    return handle.check(core.wasm.refMapSize(handle.address));
  }

  /**
   * Takes a reference to the key's entry if that is live, and otherwise returns `undefined`. It never runs `init`, and
   * never waits for an `init` or `uninit`.
   *
   * @throws `TypeError` or `RangeError` for a bad key.
   * @throws `ERR_HEAP_FULL` if the heap has no room.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  tryRef(key: K): Ref<K, V> | undefined {
    const entries = this.#entries;
    const plain = isolate(entries.table.key.prepare(key));
    return entries.withUndo(() =>
      entries.acquire(plain, AcquireMode.Live) === Status.Present ? new Ref(entries, entries.entry, plain) : undefined,
    );
  }

  /**
   * Takes a reference to the key's entry, which you must release. If the key is absent, exactly one caller on any
   * thread runs `init(key, arg)`, and the others block until it ends. If that `init` throws, nothing is stored, its
   * caller gets the error, and a waiting caller runs its own. The call also blocks during the key's `uninit`.
   *
   * @throws `TypeError` or `RangeError` for a bad key, or if `init` returns a promise or a bad value.
   * @throws `ERR_LOCK_TIMEOUT` after the map's `timeout`, by default the heap's `lockTimeout`.
   * @throws `ERR_DEADLOCK` if the call would wait for its own thread, directly or through others.
   * @throws `ERR_HEAP_FULL` if the heap has no room.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  ref(key: K, arg?: A): Ref<K, V> {
    // This is `Entries.withUndo`, written out to avoid a closure on a hot path.
    const entries = this.#entries;
    const { core } = entries;
    const outer = core.words[UNDO];
    core.words[UNDO] = 0;
    try {
      const entry = entries.table.key.is32(key) ? entries.take32(key) : 0;
      // Adding 0 turns -0 into the key that it stands for.
      return entry !== 0 ? new Ref(entries, entry, (key as number) + 0) : this.#refAny(key, arg);
    } catch (error) {
      core.undoLog[core.undoLog.length] = entries;
      core.undoLog[core.undoLog.length] = core.words[UNDO];
      core.wasm = core.repairing;
      core.abandon();
      core.repairSoon();
      throw error;
    } finally {
      core.words[UNDO] = outer;
    }
  }

  #refAny(key: K, arg: unknown): Ref<K, V> {
    const entries = this.#entries;
    const plain = isolate(entries.table.key.prepare(key));
    const status = entries.acquire(plain, AcquireMode.Create);
    return status === Status.Present ? new Ref(entries, entries.entry, plain) : this.#refAbsent(plain, arg, status);
  }

  #refAbsent(key: Plain, arg: unknown, status: Status): Ref<K, V> {
    const entries = this.#entries;
    if (status === Status.MustInit) return this.#initialise(entries.entry, key, arg, true) as Ref<K, V>;
    return block(entries.core, this.#contend(key, arg, status)) as Ref<K, V>;
  }

  /**
   * Resolves to a reference to the key's entry, which you must release. If the key is absent, exactly one caller on any
   * thread runs `init(key, arg)`, which may return a promise, and the others wait for it without blocking. If that
   * `init` fails, nothing is stored, its caller gets the error, and a waiting caller runs its own.
   *
   * Rejects with a `TypeError` or `RangeError` for a bad key or value; with `ERR_LOCK_TIMEOUT` after the map's
   * `timeout`, by default the heap's `lockTimeout`; with `ERR_DEADLOCK` if the key's own `init` returns this promise;
   * with `ERR_HEAP_FULL`; and with `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  refAsync(key: K, arg?: A): Promise<Ref<K, V>> {
    const own: OwnPromise = {};
    own.promise = this.#refAsync(key, arg, own);
    return own.promise as Promise<Ref<K, V>>;
  }

  async #refAsync(key: K, arg: unknown, own: OwnPromise): Promise<Ref<K, V>> {
    const entries = this.#entries;
    const plain = isolate(entries.table.key.prepare(key));
    return entries.withUndo(() => {
      const status = entries.acquire(plain, AcquireMode.Create);
      if (status === Status.Present) return new Ref<K, V>(entries, entries.entry, plain);
      if (status === Status.MustInit) return this.#initialise(entries.entry, plain, arg, false);
      const waiting = this.#contend(plain, arg, status, own);
      // The first step runs here, so that `withUndo` sees its error. Inside `settle`, that would become a rejection.
      return settle(entries.core, waiting, waiting.next());
    });
  }

  /**
   * Runs `init` for an entry that this thread has created, and publishes the value or removes the entry. A value that
   * is not a promise is published at once, because by the next microtask its buffer may hold something else.
   */
  #initialise(entry: number, key: Plain, arg: unknown, blocking: boolean): RefOrPromise<K, V> {
    const entries = this.#entries;
    try {
      const value = this.#init(key, arg);
      if (!isThenable(value)) {
        entries.publish(entry, key, value);
      } else if (blocking) {
        // Any rejection is ignored: nobody can await this promise, and the caller gets the error below instead.
        value.then(undefined, () => {});
        throw new TypeError(`${entries.label}: init returned a promise for ${show(key)}. Use refAsync.`);
      } else {
        return entries.publishLater(entry, key, value, () => new Ref<K, V>(entries, entry, key));
      }
    } catch (error) {
      entries.remove(entry);
      throw error;
    }
    return new Ref(entries, entry, key);
  }

  #init(key: Plain, arg: unknown): unknown {
    const { holdings, callbacks } = this.#entries;
    // Finish abandoned entries now, because a thread that never returns to its event loop has no other chance.
    holdings.sweep();
    const { init } = callbacks;
    const call: InitCall = { key, outer: holdings.initialising };
    holdings.initialising = call;
    try {
      call.result = init(isolate(key), arg);
      return call.result;
    } finally {
      holdings.initialising = call.outer;
    }
  }

  /** The `init` call for this key that is on this thread's stack, if there is one. */
  #enclosingInit(key: Plain): InitCall | undefined {
    let call = this.#entries.holdings.initialising;
    while (call && String(call.key) !== String(key)) call = call.outer;
    return call;
  }

  /**
   * Waits and retries until this thread has a reference or has run `init`. `first` is the status of the first attempt.
   * `refAsync` passes `own`, and a blocking call does not.
   */
  *#contend(key: Plain, arg: unknown, first: Status, own?: OwnPromise): Waiting<RefOrPromise<K, V>> {
    const entries = this.#entries;
    const { core } = entries;
    const deadline = new Deadline(core, this.#timeout);
    // A thread may detach while its asynchronous `init` runs on. Nobody hears if it then dies, so the wait for such an
    // `init` does not use an infinite `timeout`.
    const detachedInitDeadline = Number.isFinite(this.#timeout) ? deadline : new Deadline(core, undefined);
    const subject = `${entries.label}: the key ${show(key)}`;
    const enclosing = this.#enclosingInit(key);
    let status = first;
    while (status !== Status.Present && status !== Status.MustInit) {
      let awaited: EntryIdentity = 0n;
      if (status === Status.MustUninit) {
        entries.tearDownAbandoned(entries.entry, key);
      } else {
        awaited = entries.identity;
        // No attached thread is in the way, so the entry's `init` runs in one that has detached (`Phase.Left`).
        const isInitDetached = core.wasm.threadBlocker() === 0;
        // An `init` may call `refAsync` for its own key and not await it. So an asynchronous call is certainly in a
        // cycle only if that `init` has returned this call's promise.
        const mayDeadlock = !own || (own.promise !== undefined && enclosing?.result === own.promise);
        try {
          yield* sleepWhileBusy(entries.handle, isInitDetached ? detachedInitDeadline : deadline, mayDeadlock, subject);
        } catch (error) {
          // A timeout on a detached thread's `init` removes its entry, and this call goes on. Any other error ends the
          // wait, and the reference that was taken in advance must be given up.
          const evicts = isInitDetached && (error as HeapError).code === 'ERR_LOCK_TIMEOUT';
          status = entries.acquire(key, evicts ? AcquireMode.Evict : AcquireMode.GiveUp, awaited);
          if (status === Status.Present) break;
          if (status === Status.MustUninit) entries.tearDownAbandoned(entries.entry, key);
          if (!evicts) throw error;
        }
      }
      status = entries.acquire(key, AcquireMode.Resume, awaited);
    }
    if (status === Status.Present) return new Ref(entries, entries.entry, key);
    return this.#initialise(entries.entry, key, arg, !own);
  }

  #keys(): Iterable<K> {
    return new TableIterator(this.#entries.table, Columns.Keys);
  }

  /**
   * Iterates over the live entries, in no set order. Each `Ref` is held during the loop's body and released after it,
   * on `break` and `throw` too, so `clone` one to keep it. That release runs `uninit` if it is the last. An entry that
   * is live throughout appears exactly once. Never waits for an `init`.
   *
   * @throws `ERR_HEAP_FULL` if the heap has no room.
   * @throws `ERR_CLOSED` after `destroy` or `heap.detach`.
   */
  *[Symbol.iterator](): IterableIterator<Ref<K, V>> {
    for (const key of this.#keys()) {
      const ref = this.tryRef(key);
      try {
        if (ref) yield ref;
      } finally {
        ref?.[Symbol.dispose]();
      }
    }
  }

  /** @internal */
  [INSPECT](...args: InspectArguments): string {
    return display('RefMap', this.name, args, () => `(size ${this.size})`);
  }

  /**
   * Frees the map and its name. Its users, on every thread, get `ERR_CLOSED`. It first runs `uninit` for entries that
   * dead threads have left, and may block briefly for another writer.
   *
   * @throws `ERR_LEAKED`, naming up to 20 entries, if the map has any. The map then stays usable.
   * @throws `ERR_LOCK_TIMEOUT` if the call has blocked for too long.
   * @throws `ERR_CLOSED` if it has been destroyed already or after `heap.detach`.
   */
  destroy(): void {
    const entries = this.#entries;
    entries.sweep(false);
    while (!entries.handle.destroy()) {
      // An `init` whose thread has detached can never publish its value.
      for (const key of this.#keys()) entries.acquire(key as Plain, AcquireMode.Evict, 0n);
      const keys = [...this.#keys()];
      if (keys.length === 0) continue;
      const leaks = keys.slice(0, MAX_NAMED_LEAKS).map((key) => this.#describe(key));
      if (keys.length > leaks.length) leaks.push(`and ${keys.length - leaks.length} more`);
      const count = keys.length === 1 ? '1 entry' : `${keys.length} entries`;
      throw new HeapError(
        'ERR_LEAKED',
        `${entries.handle.label} still has ${count}; release them first: ${leaks.join(', ')}`,
      );
    }
  }

  #describe(key: K): string {
    const { format } = this.#entries.callbacks;
    const ref = this.tryRef(key);
    if (!ref) return `${show(key)} (in init or uninit)`;
    try {
      const references = ref.count - 1;
      return `${format ? format(key, ref.value) : show(key)} (${references} ${references === 1 ? 'reference' : 'references'})`;
    } catch {
      // The user's `format` or codec may throw anything, and that must not replace the `ERR_LEAKED` being built.
      return `${show(key)} (format threw)`;
    } finally {
      ref.unref();
    }
  }
}
