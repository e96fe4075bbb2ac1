// A map and a set for strings that a client has chosen. V8 hashes a string of more than 16,383 characters by its length
// alone, so a plain `Map` of many such strings, all of one length, takes quadratic time. These hash long keys
// themselves.

/** The longest string that V8 hashes by its characters. */
const LONGEST_HASHED = 16_383;

/**
 * A 32-bit hash of all of the text's characters. A client that does not know `seed` cannot choose texts that collide.
 */
export function hashText(text: string, seed: number): number {
  let hash = seed;
  for (let at = 0; at < text.length; at++) hash = Math.imul(hash ^ (hash >>> 15) ^ text.charCodeAt(at), 0x9e3779b1);
  return hash;
}

export const randomSeed = (): number => crypto.getRandomValues(new Int32Array(1))[0];

/** Stands for a long key in a `Map`, which hashes an object by its identity. */
interface LongKey {
  readonly text: string;
}

/** It is chosen at its first use, because some edge runtimes give no random numbers while a module loads. */
let seed: number | undefined;

export class StringMap<V> {
  readonly #values = new Map<string | LongKey, V>();
  /** The long keys, by their hash. */
  #longKeys: Map<number, LongKey[]> | undefined;

  get size(): number {
    return this.#values.size;
  }

  /** Returns the key of `#values` for a text. An absent long text is registered only if `adds` is true. */
  #keyOf(text: string, adds: boolean): string | LongKey {
    if (text.length <= LONGEST_HASHED || !(adds || this.#longKeys)) return text;
    seed ??= randomSeed();
    this.#longKeys ??= new Map();
    const hash = hashText(text, seed);
    const colliding = this.#longKeys.get(hash) ?? [];
    const known = colliding.find((key) => key.text === text);
    if (known || !adds) return known ?? text;
    const key = { text };
    this.#longKeys.set(hash, [...colliding, key]);
    return key;
  }

  get(text: string): V | undefined {
    return this.#values.get(this.#keyOf(text, false));
  }

  has(text: string): boolean {
    return this.#values.has(this.#keyOf(text, false));
  }

  set(text: string, value: V): this {
    this.#values.set(this.#keyOf(text, true), value);
    return this;
  }

  delete(text: string): void {
    const key = this.#keyOf(text, false);
    this.#values.delete(key);
    if (typeof key === 'string') return;
    const hash = hashText(text, seed as number);
    const others = this.#longKeys?.get(hash)?.filter((other) => other !== key) ?? [];
    if (others.length > 0) this.#longKeys?.set(hash, others);
    else this.#longKeys?.delete(hash);
  }

  /** The keys, in the order in which they were added. */
  keys(): string[] {
    return Array.from(this.#values.keys(), (key) => (typeof key === 'string' ? key : key.text));
  }

  values(): Iterable<V> {
    return this.#values.values();
  }
}

export class StringSet extends StringMap<true> {
  constructor(texts: Iterable<string> = []) {
    super();
    for (const text of texts) this.set(text, true);
  }

  /** Returns true if the text was not in the set before. */
  add(text: string): boolean {
    return this.size < this.set(text, true).size;
  }
}
