// The lists of keys that a heap's objects share: a log in a map, from 0 up, that only grows.
//
// One `setIfAbsent` adds a shape, by a thread that has read all before it. So no shape has two numbers,
// and a kill leaves one either there or absent. Whether a shape is shared depends only on its keys and
// on a log that, once full, stays as it is; so a value has the same bytes in every thread, at any time.
// That is why a full heap is an error here: spelling the keys out "for now" would give it two forms.

import type { SharedHeap } from '../heap/heap.js';
import type { SharedMap } from '../map/map.js';

const NAME = '\0structured:shapes';
const MAX_KEYS = 64;
const MAX_KEY_LENGTH = 64;
/** The log's share of the heap, and its most. Each thread also keeps a copy. */
const HEAP_SHARE = 1 / 64;
const MAX_WEIGHT = 2 ** 19;
/** Roughly the bytes of an entry, and of a key, besides the keys' characters. */
const [SHAPE_WEIGHT, KEY_WEIGHT] = [64, 4];

/** Ids, dates, paths and phrases: the keys of a dictionary, each of which would be a new shape. */
const DATA_KEY = /^\d|(?:\d\D*){4}|[\s./]/;

export interface Shape {
  readonly keys: readonly string[];
  /** Whether `Object.prototype` has one of the keys, so that assigning to it might not make a property. */
  readonly isInherited: boolean;
  /** How many keys the shapes before it have; see assign.ts. */
  readonly site: number;
  /** Of the log, up to and with this shape. */
  readonly weight: number;
}

/** The shapes whose keys start with those on the way here. */
class Prefix {
  id: number | undefined = undefined;
  /** Most prefixes go on in one way only, which needs no `Map`. */
  #key: string | undefined = undefined;
  #first: Prefix | undefined = undefined;
  #others: Map<string, Prefix> | undefined = undefined;

  next(key: string): Prefix | undefined {
    return key === this.#key ? this.#first : this.#others?.get(key);
  }

  extend(key: string): Prefix {
    const next = this.next(key) ?? new Prefix();
    if (this.#key === undefined || this.#key === key) {
      this.#first = next;
      this.#key = key;
    } else {
      this.#others ??= new Map();
      this.#others.set(key, next);
    }
    return next;
  }
}

function isWorthSharing(keys: readonly string[]): boolean {
  return keys.length <= MAX_KEYS && keys.every((key) => key.length <= MAX_KEY_LENGTH && !DATA_KEY.test(key));
}

export class Shapes {
  readonly #log: SharedMap<number, string[]>;
  readonly #maxWeight: number;
  readonly #known: Shape[] = [];
  readonly #root = new Prefix();

  constructor(heap: SharedHeap) {
    this.#log = heap.map<number, string[]>(NAME, { key: 'u32', value: 'json' });
    this.#maxWeight = Math.min(MAX_WEIGHT, heap.stats().maxBytes * HEAP_SHARE);
  }

  /** The shape's number, or `undefined` if it will never have one. May throw as a write does. */
  idOf(keys: readonly string[]): number | undefined {
    return this.#find(keys) ?? this.#add(keys);
  }

  /** `undefined` if no thread has added it. */
  get(id: number): Shape | undefined {
    if (id >= this.#known.length) this.#catchUp();
    return this.#known[id];
  }

  get #weight(): number {
    return this.#known.at(-1)?.weight ?? 0;
  }

  #find(keys: readonly string[]): number | undefined {
    let prefix: Prefix | undefined = this.#root;
    for (let i = 0; prefix !== undefined && i < keys.length; i++) prefix = prefix.next(keys[i]);
    return prefix?.id;
  }

  #add(keys: readonly string[]): number | undefined {
    if (this.#weight >= this.#maxWeight || !isWorthSharing(keys)) return undefined;
    for (;;) {
      this.#catchUp();
      const id = this.#find(keys);
      if (id !== undefined || this.#weight >= this.#maxWeight) return id;
      this.#log.setIfAbsent(this.#known.length, keys as string[]);
    }
  }

  #catchUp(): void {
    for (let keys = this.#log.get(this.#known.length); keys; keys = this.#log.get(this.#known.length)) {
      // Strings that have been property names are compared, and looked up, by their address.
      this.#learn(Object.keys(Object.fromEntries(keys.map((key) => [key, 0]))));
    }
  }

  /** Only the last store counts, so after a stack overflow this can start again. */
  #learn(keys: string[]): void {
    const weight = keys.reduce((sum, key) => sum + KEY_WEIGHT + key.length, this.#weight + SHAPE_WEIGHT);
    const isInherited = keys.some((key) => key in Object.prototype);
    const id = this.#known.length;
    const last = this.#known.at(-1);
    const site = last ? last.site + last.keys.length : 0;
    keys.reduce((prefix, key) => prefix.extend(key), this.#root).id = id;
    this.#known[id] = { keys, isInherited, site, weight };
  }
}
