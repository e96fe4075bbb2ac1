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

/** A function of its own, so that the closure cannot capture the `Ref`. */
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

function endWaits(lease: Lease): void {
  for (const wake of lease.onRelease[0]) wake();
}

/** One reference to an entry of a `RefMap`, which lives at least until it is released with `unref` or `using`. */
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
    // Last: if the constructor is cut short, its caller gives the reference up, and nothing else may.
    this.watchIndex = watch(this);
  }

  /** @internal */
  releaser(): () => void {
    return releaserOf(this.#entries, this.#entry, this.#key, this.#generation);
  }

  /** Whether `detach` has released it. */
  #isVoid(): boolean {
    return this.#generation !== this.#entries.holdings.generation;
  }

  /** The entry, which is still allocated if this returns. */
  #use(): number {
    if (!this.#held || this.#isVoid()) throw this.#held ? detachedError() : releasedError(this.#entries, this.#key);
    return this.#entry;
  }

  /** The entry's key. */
  get key(): K {
    this.#use();
    return isolate(this.#key) as K;
  }

  /** A copy of the entry's value. */
  get value(): V {
    return this.#entries.value(this.#use()) as V;
  }

  /** How many references all threads hold. For debugging: it may change at any moment. */
  get count(): number {
    return this.#entries.count(this.#use());
  }

  /** Another reference to the same entry, to be released on its own. */
  clone(): Ref<K, V> {
    const entries = this.#entries;
    const entry = this.#use();
    return entries.withUndo(() => {
      entries.core.wasm.refMapClone(entry);
      return new Ref(entries, entry, this.#key);
    });
  }

  /**
   * The shared bytes of a `'bytes'` value themselves, aligned to 8. They are valid until this `Ref`
   * is released, and nothing can check that: a later write corrupts the heap.
   */
  view(this: Ref<K, Uint8Array>): Uint8Array {
    const view = this.#entries.view(this.#use());
    viewed.set(view, this);
    return view;
  }

  /** An atomic in a `'bytes'` value, at a multiple of its size. It throws once this `Ref` is released. */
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

  /** Releases the reference. True if it was the last: `uninit` has then run. A second call throws. */
  unref(): boolean {
    if (!this.#held) throw releasedError(this.#entries, this.#key);
    if (this.#isVoid()) {
      // An `uninit` that `detach` has set off may release references that `detach` has released too.
      if (this.#entries.core.detached) throw detachedError();
      return false;
    }
    if (this.#lease) endWaits(this.#lease);
    unwatch(this);
    this.#held = false;
    // As `Entries.withUndo`.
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

  /** Releases the reference, if it is still held. */
  [Symbol.dispose](): void {
    if (this.#held && !this.#isVoid()) this.unref();
  }
}
