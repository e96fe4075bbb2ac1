// One thread's access to the diagnostics of a heap. The diagnostics keep their state in ordinary named objects. Those
// names start with a NUL and a family, such as `stopwatch:`, so that they do not clash with the user's.

import type { Core } from '../core/core.js';
import { listObjects, type ObjectRecord } from '../core/diagnostics/inspect.js';
import { labelFor, type OpenObjects } from '../core/objects/objects.js';
import { requireOptionalPart } from '../core/wasm/optional.js';
import { show } from '../errors/arguments.js';
import type { SharedHeap } from '../heap/heap.js';
import { objectsOf } from '../heap/internals.js';

const PREFIX = '\0';
const MAX_NAME_LENGTH = 200;

/**
 * The families of the library's own objects, each with a pattern for its objects' types. A user's object may have a
 * name with the same prefix, so the type has to match too. The keys are part of names in the heap.
 */
const FAMILIES = {
  cache: /^map</,
  coverage: /^coverage$/,
  history: /^map</,
  logger: /^atomic<u32>$/,
  stopwatch: /^stopwatch</,
  structured: /^map</,
  vlog: /^(atomic|cell)</,
  watchman: /^atomic</,
};
type Family = keyof typeof FAMILIES;

function belongsTo(family: Family, { name, type }: ObjectRecord): boolean {
  return name.startsWith(Scope.stored(family, '')) && FAMILIES[family].test(type);
}

export class Scope {
  readonly heap: SharedHeap;
  readonly objects: OpenObjects;
  readonly core: Core;
  readonly #parts = new Map<unknown, unknown>();
  static readonly #all = new WeakMap<object, Scope>();

  private constructor(heap: SharedHeap, objects: OpenObjects) {
    requireOptionalPart(objects.core);
    this.heap = heap;
    this.objects = objects;
    this.core = objects.core;
  }

  static of(subject: string, heap: SharedHeap): Scope {
    const objects = objectsOf(subject, heap);
    if (!Scope.#all.has(heap)) Scope.#all.set(heap, new Scope(heap, objects));
    return Scope.#all.get(heap) as Scope;
  }

  /** Returns this thread's one instance of the class for this heap, and constructs it on first use. */
  part<T>(Part: new (scope: Scope) => T): T {
    if (!this.#parts.has(Part)) this.#parts.set(Part, new Part(this));
    return this.#parts.get(Part) as T;
  }

  /** Returns the name in the heap of a family's object. */
  static stored(family: Family, name: string): string {
    return `${PREFIX}${family}:${name}`;
  }

  /** Checks a name. Returns the object's name in the heap, and the label that error messages use for it. */
  static naming(family: Family, name: string): [stored: string, label: string] {
    const label = labelFor(family, name);
    if (name.length > MAX_NAME_LENGTH)
      throw new RangeError(`${family}: the name ${show(name)} is longer than ${MAX_NAME_LENGTH} characters`);
    return [Scope.stored(family, name), label];
  }

  /** Lists the family's objects, whichever thread created them, with the prefix taken off their names. */
  family(family: Family): ObjectRecord[] {
    return listObjects(this.core)
      .filter((object) => belongsTo(family, object))
      .map((object) => ({ ...object, name: object.name.slice(Scope.stored(family, '').length) }));
  }

  /** Lists the heap's named objects, without the library's own. */
  userObjects(): ObjectRecord[] {
    const families = Object.keys(FAMILIES) as Family[];
    return listObjects(this.core).filter(
      (object) => !object.name.startsWith(PREFIX) || !families.some((family) => belongsTo(family, object)),
    );
  }
}
