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

/** A RefMap's types, which must be the same in every thread, and this thread's callbacks. */
export interface RefMapOptions<KT, VT, K, V, A = unknown> {
  key: KT;
  value: VT;
  /** Makes the value for an absent key. Only `refAsync` accepts a promise. */
  init(key: K, arg: A): V | PromiseLike<V>;
  /** Tears a value down, after its last reference has been released. */
  uninit?(value: V, key: K): void;
  /** Describes an entry, in reports of leaks and in logs. */
  format?(key: K, value: V): string;
  /** Milliseconds to wait for another caller's `init` or `uninit`. By default the heap's `lockTimeout`. */
  timeout?: number;
}

const MAX_NAMED_LEAKS = 20;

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

  /** The number of live entries. */
  get size(): number {
    const { core, handle } = this.#entries;
    return handle.check(core.wasm.refMapSize(handle.address));
  }

  /** A reference to the key's entry if it is live, and otherwise `undefined`. Never waits. */
  tryRef(key: K): Ref<K, V> | undefined {
    const entries = this.#entries;
    const plain = isolate(entries.table.key.prepare(key));
    return entries.withUndo(() =>
      entries.acquire(plain, AcquireMode.Live) === Status.Present ? new Ref(entries, entries.entry, plain) : undefined,
    );
  }

  /**
   * A reference to the key's entry. If it is absent, exactly one caller runs `init(key, arg)` and
   * the others wait for it. If that throws, nothing is stored and another runs its own.
   */
  ref(key: K, arg?: A): Ref<K, V> {
    // As `Entries.withUndo`.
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

  /** As `ref`, where `init` may return a promise, and waiting does not block the thread. */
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
      // The first step here, where an error is not yet a rejection that `withUndo` would never see.
      return settle(entries.core, waiting, waiting.next());
    });
  }

  /** A value that is ready is published at once: by the next microtask its buffer may hold something else. */
  #initialise(entry: number, key: Plain, arg: unknown, blocking: boolean): RefOrPromise<K, V> {
    const entries = this.#entries;
    try {
      const value = this.#init(key, arg);
      if (!isThenable(value)) {
        entries.publish(entry, key, value);
      } else if (blocking) {
        // Nobody else will ever look at this promise, and the error below says what is wrong.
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
    // For a thread that never returns to its event loop, this is the chance.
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

  /** The `init` for this key that the caller is inside, if any. */
  #enclosingInit(key: Plain): InitCall | undefined {
    let call = this.#entries.holdings.initialising;
    while (call && String(call.key) !== String(key)) call = call.outer;
    return call;
  }

  /**
   * Goes on from `status` until this thread has a reference, or has run `init`. A caller that does not
   * block passes `own`, which holds its promise.
   */
  *#contend(key: Plain, arg: unknown, first: Status, own?: OwnPromise): Waiting<RefOrPromise<K, V>> {
    const entries = this.#entries;
    const { core } = entries;
    const deadline = new Deadline(core, this.#timeout);
    // Nobody hears if a thread dies after it has detached, so the wait for its `init` always has an end.
    const forLeaver = Number.isFinite(this.#timeout) ? deadline : new Deadline(core, undefined);
    const subject = `${entries.label}: the key ${show(key)}`;
    const enclosing = this.#enclosingInit(key);
    let status = first;
    while (status !== Status.Present && status !== Status.MustInit) {
      let awaited: EntryIdentity = 0n;
      if (status === Status.MustUninit) {
        entries.tearDownUnasked(entries.entry, key);
      } else {
        awaited = entries.identity;
        const isLeft = core.wasm.threadBlocker() === 0;
        // An `init` may start this call and not wait for it. Only if it returns this very promise is the cycle certain.
        const isStuck = !own || (own.promise !== undefined && enclosing?.result === own.promise);
        try {
          yield* sleepWhileBusy(entries.handle, isLeft ? forLeaver : deadline, isStuck, subject);
        } catch (error) {
          const evicts = isLeft && (error as HeapError).code === 'ERR_LOCK_TIMEOUT';
          status = entries.acquire(key, evicts ? AcquireMode.Evict : AcquireMode.GiveUp, awaited);
          if (status === Status.Present) break;
          if (status === Status.MustUninit) entries.tearDownUnasked(entries.entry, key);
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
   * A reference to each live entry, held during the loop's body and released after it, however it
   * ends. `clone` one to keep it. An entry that is live throughout appears exactly once.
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

  /** Frees the map and its name. If it has entries, throws `ERR_LEAKED`, naming them, and changes nothing. */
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
      return `${show(key)} (format threw)`;
    } finally {
      ref.unref();
    }
  }
}
