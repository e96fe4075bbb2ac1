// `Ref`: one reference to an entry of a RefMap.

import { Undo } from '../../assembly/abi.js';
import { isolate, type Plain } from '../codec/field.js';
import { UNDO } from '../core/core.js';
import { detachedError } from '../core/failures.js';
import type { Entries } from '../core/objects/entries.js';
import { type Lease, SharedWord, WordType } from '../core/objects/word.js';
import { checkInteger, show } from '../errors/arguments.js';
import { HeapError } from '../errors/heap-error.js';
import { warn } from '../errors/warn.js';
import { type AtomicType, SharedAtomic } from '../sync/atomic.js';
import { unwatch, watch } from './leaks.js';

/** Keeps a `Ref` from being garbage-collected while a view of its value is in use. */
const viewed = new WeakMap<Uint8Array, object>();

/** Makes the finaliser for a leaked `Ref`. It is outside the class so that the closure cannot capture the `Ref`. */
function releaserOf(entries: Entries, entry: number, key: Plain, generation: number): () => void {
  return () => {
    const { handle, holdings } = entries;
    if (holdings.generation !== generation) return;
    warn(
      `${handle.label}: a Ref to ${show(key)} was garbage-collected while held, and has been released. Call unref().`,
    );
    try {
      entries.release(entry, key);
    } catch (error) {
      warn(`${handle.label}: uninit threw for ${show(key)}`, error);
    }
  };
}

function releasedError({ handle }: Entries, key: Plain): HeapError {
  return new HeapError('ERR_CLOSED', `${handle.label}: this Ref to ${show(key)} has been released. Take another.`);
}

/** Wakes the waits on the atomics of a `Ref` that is being released. */
function endWaits(lease: Lease): void {
  for (const wake of lease.onRelease[0]) wake();
}

/**
 * One reference to an entry of a `RefMap`. The entry lives at least as long as the reference is held.
 *
 * A `Ref` is held from its creation until `unref`, the end of its `using` block, or `heap.detach`. After that, using it
 * throws `ERR_CLOSED`. One that is garbage-collected while held is released, with a warning. A `Ref` belongs to its
 * thread: send the key to other threads instead.
 */
export class Ref<K, V> implements Disposable {
  /** @internal */
  watchIndex: number;
  readonly #entries: Entries;
  readonly #entry: number;
  readonly #key: Plain;
  readonly #generation: number;
  #held = true;
  #lease: Lease | undefined;

  /** @internal */
  constructor(entries: Entries, entry: number, key: Plain) {
    this.#entries = entries;
    this.#entry = entry;
    this.#key = key;
    this.#generation = entries.holdings.generation;
    entries.core.observer?.reference('ref', entries, entry, key);
    // This must come last. If a stack overflow cuts the constructor short, the caller releases the reference, and a
    // finaliser must not release it a second time.
    this.watchIndex = watch(this);
  }

  /** @internal */
  releaser(): () => void {
    return releaserOf(this.#entries, this.#entry, this.#key, this.#generation);
  }

  /** Whether `heap.detach` has released this reference, along with all others of the thread. */
  #isVoid(): boolean {
    return this.#generation !== this.#entries.holdings.generation;
  }

  /** Returns the entry's address, or throws if the reference is released and the address may have been reused. */
  #use(): number {
    if (!this.#held || this.#isVoid()) throw this.#held ? detachedError() : releasedError(this.#entries, this.#key);
    return this.#entry;
  }

  /**
   * A copy of the entry's key.
   *
   * @throws `ERR_CLOSED` once this `Ref` is released.
   */
  get key(): K {
    this.#use();
    return isolate(this.#key) as K;
  }

  /**
   * A copy of the entry's value, decoded anew each time. Never blocks.
   *
   * @throws `ERR_CLOSED` once this `Ref` is released.
   */
  get value(): V {
    return this.#entries.value(this.#use()) as V;
  }

  /**
   * How many references all threads hold to the entry, counting callers that are waiting for its `init`. It is for
   * debugging, since it may change at any moment.
   *
   * @throws `ERR_CLOSED` once this `Ref` is released.
   */
  get count(): number {
    return this.#entries.count(this.#use());
  }

  /**
   * Takes another reference to the same entry, which must be released separately. Never blocks.
   *
   * @throws `ERR_CLOSED` once this `Ref` is released.
   */
  clone(): Ref<K, V> {
    const entries = this.#entries;
    const entry = this.#use();
    return entries.withUndo(() => {
      entries.core.wasm.refMapClone(entry);
      return new Ref(entries, entry, this.#key);
    });
  }

  /**
   * For `'bytes'` values: a view of the shared bytes themselves, aligned to 8. It is valid only until this `Ref` is
   * released, and nothing can check that: **a later write through it corrupts the heap**. Its `buffer` is the whole
   * heap, and plain reads and writes are not synchronised. The entry's first `view` or `atomic` may move the bytes
   * once, and may block while the heap makes room for that.
   *
   * @throws `ERR_CLOSED` once this `Ref` is released.
   * @throws `TypeError` for another value type.
   */
  view(this: Ref<K, Uint8Array>): Uint8Array {
    const view = this.#entries.view(this.#use());
    viewed.set(view, this);
    return view;
  }

  /**
   * For `'bytes'` values: an atomic of this `type` in the shared bytes, at `byteOffset` (by default 0). It throws
   * `ERR_CLOSED` once this `Ref` is released. The entry's first `view` or `atomic` may move the bytes once, and may
   * block while the heap makes room for that.
   *
   * @throws `ERR_CLOSED` once this `Ref` is released.
   * @throws `TypeError` for another value type, or a bad argument.
   * @throws `RangeError` unless the atomic lies within the value, at a multiple of its size.
   */
  atomic<T extends AtomicType>(this: Ref<K, Uint8Array>, type: T, byteOffset = 0): SharedAtomic<T> {
    const { handle } = this.#entries;
    const { byteOffset: start, length } = this.#entries.view(this.#use());
    const wordType = new WordType(handle.label, type);
    checkInteger(`${handle.label}: the byte offset`, byteOffset, 0, Number.MAX_SAFE_INTEGER);
    if (byteOffset % wordType.bytes !== 0 || byteOffset + wordType.bytes > length) {
      throw new RangeError(
        `${handle.label}: an atomic ${type} must start at a multiple of ${wordType.bytes} and end within the ` +
          `value's ${length} bytes, not start at ${byteOffset}`,
      );
    }
    this.#lease ??= { check: () => void this.#use(), onRelease: [new Set(), this.#entries.holdings.waits] };
    return new SharedAtomic(new SharedWord(handle, wordType, this.#lease, start + byteOffset));
  }

  /**
   * Releases the reference. Returns true if it was the last on any thread: `uninit` has then run, on this thread, and
   * the entry is gone. Only that removal may block, briefly, for another writer.
   *
   * @throws `ERR_CLOSED` if this `Ref` has been released already.
   * @throws What `uninit` throws. The entry is still removed.
   */
  unref(): boolean {
    if (!this.#held) throw releasedError(this.#entries, this.#key);
    if (this.#isVoid()) {
      // `heap.detach` releases all references and then runs `uninit`s, which may call `unref` on those references.
      if (this.#entries.core.detached) throw detachedError();
      return false;
    }
    if (this.#lease) endWaits(this.#lease);
    unwatch(this);
    this.#held = false;
    // This is `Entries.withUndo`, written out to avoid a closure on a hot path.
    const entries = this.#entries;
    const { core } = entries;
    const outer = core.words[UNDO];
    core.words[UNDO] = this.#entry | Undo.Reference;
    try {
      return entries.release(this.#entry, this.#key);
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

  /** Calls `unref`, for `using`, and so may run `uninit`. Does nothing if the reference is already released. */
  [Symbol.dispose](): void {
    if (this.#held && !this.#isVoid()) this.unref();
  }
}
