// The diagnostics' corner of a heap. Their objects are named objects like any other, behind a prefix
// that keeps them out of the user's way.

import type { Core } from '../core/core.js';
import { listObjects, type ObjectRecord } from '../core/diagnostics/inspect.js';
import { labelFor, type OpenObjects } from '../core/objects/objects.js';
import { requireOptionalPart } from '../core/wasm/optional.js';
import { show } from '../errors/arguments.js';
import type { SharedHeap } from '../heap/heap.js';
import { objectsOf } from '../heap/internals.js';

const PREFIX = '\0';
const MAX_NAME_LENGTH = 200;

/** The types of each family's objects. A program's own object can have the prefix too, and is not taken for one of these. */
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

  /** This thread's one instance of a class, for this heap. */
  part<T>(Part: new (scope: Scope) => T): T {
    if (!this.#parts.has(Part)) this.#parts.set(Part, new Part(this));
    return this.#parts.get(Part) as T;
  }

  /** An object's name in the heap. */
  static stored(family: Family, name: string): string {
    return `${PREFIX}${family}:${name}`;
  }

  /** Checks a name. Returns its object's name in the heap, and what errors call it. */
  static naming(family: Family, name: string): [stored: string, label: string] {
    const label = labelFor(family, name);
    if (name.length > MAX_NAME_LENGTH)
      throw new RangeError(`${family}: the name ${show(name)} is longer than ${MAX_NAME_LENGTH} characters`);
    return [Scope.stored(family, name), label];
  }

  /** The objects of one family, in all threads, under the names that they were given. */
  family(family: Family): ObjectRecord[] {
    return listObjects(this.core)
      .filter((object) => belongsTo(family, object))
      .map((object) => ({ ...object, name: object.name.slice(Scope.stored(family, '').length) }));
  }

  userObjects(): ObjectRecord[] {
    const families = Object.keys(FAMILIES) as Family[];
    return listObjects(this.core).filter(
      (object) => !object.name.startsWith(PREFIX) || !families.some((family) => belongsTo(family, object)),
    );
  }
}
