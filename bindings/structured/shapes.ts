// A shape is an object's list of keys. A heap stores each shape once, in an append-only log, and values refer to the
// shape by its number. The log is a map whose keys count up from 0.
//
// A thread adds a shape with one `setIfAbsent`, after it has read all earlier shapes. So no shape has two numbers, and
// a thread that is killed has either added its shape or not.
//
// A value must have the same bytes in every thread and at any time, because `compareAndSet` compares bytes. So whether
// a shape gets a number depends only on its keys and on the log, which never changes once it is full. That is also why
// a full heap is an error here: writing the keys out in full until there is room would give one value two forms.

import type { SharedHeap } from '../heap/heap.js';
import type { SharedMap } from '../map/map.js';

const NAME = '\0structured:shapes';
const MAX_KEYS = 64;
const MAX_KEY_LENGTH = 64;
/**
 * The log is full at this share of the heap or at `MAX_WEIGHT` bytes, whichever is less. Each thread has a copy too.
 */
const HEAP_SHARE = 1 / 64;
const MAX_WEIGHT = 2 ** 19;
/** A shape's weight estimates its bytes: this much for the shape, this much for each key, and the keys' characters. */
const [SHAPE_WEIGHT, KEY_WEIGHT] = [64, 4];

/**
 * Matches keys that look like ids, dates, paths or phrases. An object with such a key is probably a dictionary, and
 * gets no shape, because every such object would add a new one.
 */
const DATA_KEY = /^\d|(?:\d\D*){4}|[\s./]/;

export interface Shape {
  readonly keys: readonly string[];
  /** Whether `Object.prototype` has one of the keys, so that assigning to it might not make a property. */
  readonly isInherited: boolean;
  /** The total number of keys in all earlier shapes. It picks the assignments that this shape uses in assign.ts. */
  readonly site: number;
  /** The weight of the log up to and including this shape. */
  readonly weight: number;
}

/** A node of a trie of shapes, with one key on each edge. `id` is the number of the shape that ends here, if any. */
class Prefix {
  id: number | undefined = undefined;
  /** The first child is kept in `#key` and `#first`, since most nodes have only one and then need no `Map`. */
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

/** This thread's copy of a heap's log of shapes. It reads new shapes from the heap when it meets an unknown one. */
export class Shapes {
  readonly #log: SharedMap<number, string[]>;
  readonly #maxWeight: number;
  readonly #known: Shape[] = [];
  readonly #root = new Prefix();

  constructor(heap: SharedHeap) {
    this.#log = heap.map<number, string[]>(NAME, { key: 'u32', value: 'json' });
    this.#maxWeight = Math.min(MAX_WEIGHT, heap.stats().maxBytes * HEAP_SHARE);
  }

  /**
   * Returns the number of the shape with these keys, and adds the shape if need be. Returns `undefined` if the shape
   * will never have a number. Adding is a write to a map, and can block or throw as that does.
   */
  idOf(keys: readonly string[]): number | undefined {
    return this.#find(keys) ?? this.#add(keys);
  }

  /** Returns the shape with this number, or `undefined` if no thread has added it. */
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
      // Use the keys as property names once, so that the engine interns them. It then compares them by address.
      this.#learn(Object.keys(Object.fromEntries(keys.map((key) => [key, 0]))));
    }
  }

  /**
   * Adds a shape to this thread's copy. Only the last assignment commits it, so the call can be repeated after a stack
   * overflow.
   */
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
