// The named objects that this thread has open. To "let go" of an object is to tell the core that this thread will not
// use its address again. A destroyed object's header is freed once every thread has done so.

import { type Kind, Layout, Limit, Scratch, Shape, Status } from '../../../assembly/abi.js';
import { byteLength, decodeText, encodeText } from '../../codec/text.js';
import { outOfRange, show, wrongType } from '../../errors/arguments.js';
import { HeapError } from '../../errors/heap-error.js';
import type { Core } from '../core.js';
import { probes } from '../wasm/host.js';

/** What to open or create. Opening an existing name succeeds only if `type` is the same. */
export interface Description {
  kind: Kind;
  type: string;
  shape?: Shape;
  /** The bits of the object's first value. Without them, the object gets a random hash seed. */
  initial?: bigint;
  /** How many extra bytes to allocate with the object, for a `Kind.Block` or a cache. */
  bytes?: number;
  /** A cache's limits. */
  settings?: number[];
}

/** Checks a name, and returns the label by which errors name the object, as in `map "hits"`. */
export function labelFor(kind: string, name: unknown): string {
  if (typeof name !== 'string') throw wrongType(`${kind}: the name`, 'a string', name);
  if (name === '' || name.length > Limit.NameBytes || byteLength(name) > Limit.NameBytes) {
    throw outOfRange(`${kind}: the name`, `1 to ${Limit.NameBytes} bytes long`, name);
  }
  return `${kind} ${show(name)}`;
}

/** What a thread holds in an object between calls, such as its references in a RefMap. */
export interface HeldResources {
  /** Cleans up what dead or detached threads have abandoned in the object. */
  sweep(): void;
  /** Releases all that this thread holds, running the user's callbacks. */
  releaseAll(): void;
  /** Makes the user's references unusable, because what they refer to is about to be given up. */
  voidReferences(): void;
}

/** A named object that this thread has open. All of the thread's public wrappers for the object share one handle. */
export class Handle {
  readonly core: Core;
  readonly name: string;
  readonly type: string;
  /** Names the object in errors. */
  readonly label: string;
  /**
   * The object's address, signed as the core returns it. Read it anew for each call: once the object is let go, it
   * points to a placeholder that always reads as destroyed.
   */
  address: number;
  held: HeldResources | undefined = undefined;
  readonly #owner: OpenObjects;

  constructor(owner: OpenObjects, name: string, type: string, label: string, address: number) {
    this.core = owner.core;
    this.name = name;
    this.type = type;
    this.label = label;
    this.address = address;
    this.#owner = owner;
  }

  /** Whether this thread has found the object to be destroyed. */
  get isLetGo(): boolean {
    return this.address === Layout.ClosedObject;
  }

  /** Returns `status`, or throws its error if it is a failure. */
  check(status: Status): Status {
    if (status < 0) throw this.error(status);
    return status;
  }

  error(status: Status): HeapError {
    if (status === Status.Closed) this.#owner.letGo(this);
    return this.core.error(status, this.label);
  }

  /** Destroys the object. Returns false, having done nothing, for a RefMap that still has entries. */
  destroy(): boolean {
    if (this.check(this.core.wasm.objectDestroy(this.address)) !== Status.Ok) return false;
    this.#owner.noteDestroyed(this);
    return true;
  }
}

/**
 * How many handles each `open` checks for destruction by another thread. An `open` adds at most one handle, so a few
 * checks reach them all in time, at a constant cost.
 */
const CHECKS_PER_OPEN = 8;

export class OpenObjects {
  readonly core: Core;
  /** The `SharedHeap`, for codecs that keep state in it. */
  readonly heap: object | undefined;
  readonly #handles = new Map<string, Handle>();
  /** The heap's count of destroyed objects, as last read. A change starts a search for destroyed ones. */
  #destructionsSeen = 0;
  /** Where the search for destroyed objects has got to. */
  #search: Iterator<Handle> | undefined;
  /** How many handles that search has yet to check. */
  #unchecked = 0;

  constructor(core: Core, heap?: object) {
    this.core = core;
    this.heap = heap;
  }

  open(name: string, label: string, description: Description): Handle {
    this.letGoOfDestroyed(CHECKS_PER_OPEN);
    let handle = this.#handles.get(name);
    if (handle && this.core.wasm.objectIsClosed(handle.address)) {
      this.letGo(handle);
      handle = undefined;
    }
    if (!handle) {
      handle = new Handle(this, name, description.type, label, this.#openShared(name, label, description));
      this.#handles.set(name, handle);
      if (this.#unchecked > 0) this.#unchecked++;
    }
    if (handle.type !== description.type) throw mismatch(name, handle.type, description.type);
    return handle;
  }

  #openShared(
    name: string,
    label: string,
    { kind, type, shape = Shape.Narrow, initial, bytes = 0, settings = [] }: Description,
  ): number {
    const { core } = this;
    core.view.setUint32(Scratch.Key, encodeText(name, core.bytes, Scratch.KeyBytes), true);
    core.view.setUint32(Scratch.Value, encodeText(type, core.bytes, Scratch.ValueBytes), true);
    core.view.setBigUint64(Scratch.Expected, initial ?? probes.seed(), true);
    for (const [index, value] of settings.entries()) core.view.setFloat64(Scratch.Report + 8 * index, value, true);
    const status = core.wasm.objectOpen(kind, shape, probes.hashMode, bytes);
    const result = core.view.getInt32(Scratch.Result, true);
    if (status === Status.TypeMismatch) throw mismatch(name, decodeText(core.bytes, Scratch.ValueBytes, result), type);
    if (status < 0) throw core.error(status, label);
    return result;
  }

  /** Gives up this thread's handle for a destroyed object. */
  letGo(handle: Handle): void {
    const { address } = handle;
    if (handle.isLetGo) return;
    handle.address = Layout.ClosedObject;
    this.#handles.delete(handle.name);
    this.core.wasm.objectClose(address);
  }

  /** Cleans up what dead or detached threads have abandoned in the open RefMaps. */
  sweep(): void {
    for (const { held } of this.#handles.values()) if (!this.core.detached) held?.sweep();
  }

  /** Drops this thread's references, before it detaches. */
  releaseReferences(): void {
    for (const { held } of this.#handles.values()) if (!this.core.detached) held?.releaseAll();
  }

  /** Invalidates the `Ref`s that the thread still holds, just before it gives up its slot. */
  voidReferences(): void {
    for (const { held } of this.#handles.values()) held?.voidReferences();
  }

  /** Lets go of an object that this thread has destroyed. If no other was destroyed meanwhile, no search is needed. */
  noteDestroyed(handle: Handle): void {
    const destructions = this.core.wasm.objectDestructions();
    if (destructions === ((this.#destructionsSeen + 1) | 0)) this.#destructionsSeen = destructions;
    this.letGo(handle);
  }

  /** Checks up to `limit` handles, from where the last call stopped, and lets go of the destroyed objects. */
  letGoOfDestroyed(limit = Number.POSITIVE_INFINITY): void {
    const destructions = this.core.wasm.objectDestructions();
    if (destructions !== this.#destructionsSeen) this.#unchecked = this.#handles.size;
    this.#destructionsSeen = destructions;
    for (let checks = 0; checks < limit && this.#unchecked > 0 && this.#handles.size > 0; ) {
      this.#search ??= this.#handles.values();
      const { done, value: handle } = this.#search.next();
      if (done) {
        this.#search = undefined;
        continue;
      }
      checks++;
      this.#unchecked--;
      if (this.core.wasm.objectIsClosed(handle.address)) this.letGo(handle);
    }
    // Drop the iterator when it is not needed: it would keep alive every internal table that the `Map` outgrows.
    if (this.#unchecked === 0 || this.#handles.size === 0) this.#search = undefined;
  }
}

function mismatch(name: string, actual: string, wanted: string): HeapError {
  return new HeapError(
    'ERR_TYPE_MISMATCH',
    `${show(name)} is already open as ${actual}, not ${wanted}. Use the same types in every thread, or another name.`,
  );
}
