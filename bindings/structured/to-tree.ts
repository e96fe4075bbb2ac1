// Turning a value into its tree (tree.ts). All of the user's code, such as getters, runs in this step, and runs once.
// All state belongs to the one call, so a getter may itself store structured values.

import { isThenable } from '../errors/arguments.js';
import { Memory } from './binary.js';
import { Refusal } from './refusal.js';
import type { Shapes } from './shapes.js';
import { type Branch, MAX_DEPTH, Tag, type Tree, VIEW_NAMES } from './tree.js';

/** Up to this many objects, a linear search for a repeated object is quicker than building a `Map`. */
const FEW_OBJECTS = 24;
const BYTE_ORDER_MARK = 0xfeff;
const INDEX = /^(?:0|[1-9]\d*)$/;
/**
 * `Object.prototype.toString` recognises these types by an internal slot, which a proxy for one lacks. Such a proxy
 * would pass for an empty plain object, so it is caught with `instanceof`.
 */
const UNTAGGED = [Date, RegExp, Error, Number, String, Boolean];

const isWellFormed: (this: string) => boolean =
  (String.prototype as { isWellFormed?: () => boolean }).isWellFormed ??
  function (this: string): boolean {
    return !/\p{Surrogate}/u.test(this);
  };

/** Whether the string survives as UTF-8, which has no lone surrogates, and whose decoder drops a leading U+FEFF. */
function isPlainString(text: string): boolean {
  return text === '' || (text.charCodeAt(0) !== BYTE_ORDER_MARK && isWellFormed.call(text));
}

/** Whether msgpackr may write the number itself. It writes -0 as 0, and a NaN with whatever bits it happens to have. */
function isPlainNumber(number: number): boolean {
  return !Number.isNaN(number) && !Object.is(number, -0);
}

/** Whether the value is its own tree. These are the commonest members, and the loops skip `#member` for them. */
function standsForItself(value: unknown): boolean {
  if (typeof value === 'string') return isPlainString(value);
  return typeof value === 'number' ? isPlainNumber(value) : typeof value === 'boolean';
}

function stringToTree(text: string): Tree {
  return isPlainString(text) ? text : [Tag.String, JSON.stringify(text)];
}

function numberToTree(number: number): Tree {
  return isPlainNumber(number) ? number : [Tag.Number, number === 0 ? '-0' : 'NaN'];
}

/**
 * Puts keys in the order of an ordinary object, which lists its integer keys first, ascending. A proxy may list them
 * otherwise, but must get the same bytes as the copy that is read back.
 */
function inObjectOrder(keys: string[]): string[] {
  const isPlain = keys.every(
    (key, i) => i === 0 || !INDEX.test(key) || (INDEX.test(keys[i - 1]) && +keys[i - 1] < +key),
  );
  return isPlain ? keys : Object.keys(Object.fromEntries(keys.map((key) => [key, 0])));
}

class TreeBuilder {
  readonly #shapes: Shapes | undefined;
  /** The objects met so far. A `Tag.Reference` is a position in this list, which `#positions` takes over once long. */
  readonly #seen: object[];
  #positions: Map<object, number> | undefined = undefined;
  #memory: Memory | undefined = undefined;

  constructor(shapes: Shapes | undefined, root: object) {
    this.#shapes = shapes;
    this.#seen = [root];
  }

  run(): Branch {
    const tree = this.#object(this.#seen[0], 1);
    this.#memory?.checkOverlaps();
    return tree;
  }

  #member(value: unknown, depth: number, key: string | number, listing?: string): Tree {
    try {
      if (typeof value !== 'object' || value === null) return primitiveToTree(value);
      const position = this.#meet(value);
      return position < 0 ? this.#object(value, depth + 1) : [Tag.Reference, position];
    } catch (error) {
      if (error instanceof Refusal) error.within(key, listing);
      throw error;
    }
  }

  /** Returns the object's position if it has been met before. Otherwise records the object, and returns -1. */
  #meet(object: object): number {
    const seen = this.#seen;
    if (seen.length < FEW_OBJECTS) {
      for (let i = 0; i < seen.length; i++) if (seen[i] === object) return i;
      seen.push(object);
      return -1;
    }
    this.#positions ??= new Map(seen.map((each, position) => [each, position]));
    const position = this.#positions.get(object) ?? -1;
    if (position < 0) this.#positions.set(object, this.#positions.size);
    return position;
  }

  #object(object: object, depth: number): Branch {
    if (depth > MAX_DEPTH) throw new Refusal(`objects that are nested more than ${MAX_DEPTH} deep`);
    if (Array.isArray(object)) return this.#array(object, depth);
    return Object.getPrototypeOf(object) === Object.prototype
      ? this.#record(object, depth)
      : this.#other(object, depth);
  }

  #record(object: object, depth: number): Branch {
    const keys = Object.keys(object);
    const id = this.#shapes?.idOf(keys);
    if (id === undefined) return this.#pairs([Tag.Object], object, inObjectOrder(keys), depth);
    // `Object.values` is much quicker than looking up each key.
    const values = Object.values(object);
    if (values.length !== keys.length) throw deletionRefusal();
    const branch: Branch = new Array(keys.length + 1);
    branch[0] = id;
    for (let i = 0; i < keys.length; i++) {
      branch[i + 1] = standsForItself(values[i]) ? (values[i] as Tree) : this.#member(values[i], depth, keys[i]);
    }
    return branch;
  }

  #pairs(branch: Branch, object: object, keys: string[], depth: number): Branch {
    for (const key of keys) branch.push(stringToTree(key), this.#member(propertyOf(object, key), depth, key));
    return branch;
  }

  #array(array: unknown[], depth: number): Branch {
    const { length } = array;
    const keys = Object.keys(array);
    // Indices are listed first. So an array has no holes and no other properties exactly if it has `length` keys and
    // the last of them is its last index.
    if (keys.length !== length || (length > 0 && keys[length - 1] !== `${length - 1}`)) {
      return this.#pairs([Tag.IrregularArray, length], array, inObjectOrder(keys), depth);
    }
    const branch: Branch = new Array(length + 1);
    branch[0] = Tag.Array;
    for (let i = 0; i < length; i++) {
      const value = array[i];
      if (value === undefined && !(i in array)) throw deletionRefusal();
      branch[i + 1] = standsForItself(value) ? (value as Tree) : this.#member(value, depth, i);
    }
    return branch;
  }

  /**
   * Handles an object that is neither plain nor an array. It goes by `Object.prototype.toString`, which also works for
   * objects of other realms. If an object only claims to be a built-in type, the built-in methods throw.
   */
  #other(object: object, depth: number): Branch {
    if (ArrayBuffer.isView(object)) return this.#view(object, depth);
    const tag = Object.prototype.toString.call(object).slice('[object '.length, -1);
    switch (tag) {
      case 'Date':
        return [Tag.Date, numberToTree(Date.prototype.getTime.call(object))];
      case 'RegExp': {
        const source: string = Reflect.get(RegExp.prototype, 'source', object);
        return [Tag.RegExp, stringToTree(source), new RegExp(object as RegExp).flags];
      }
      case 'Map':
        return this.#map([...Map.prototype.entries.call(object)], depth);
      case 'Set':
        return this.#set([...Set.prototype.values.call(object)], depth);
      case 'ArrayBuffer':
        this.#memory ??= new Memory();
        return [Tag.Buffer, this.#memory.copy(object as ArrayBuffer)];
    }
    if (isThenable(object)) throw new Refusal('a promise', 'Await it first; callbacks must be synchronous.');
    if (tag !== 'Object') throw new Refusal(`an object of type ${tag}`);
    const kind = UNTAGGED.find((each) => object instanceof each);
    if (kind) throw new Refusal(`an object that only inherits from ${kind.name}, such as a proxy for one`);
    return this.#record(object, depth);
  }

  #map(entries: [unknown, unknown][], depth: number): Branch {
    const branch: Branch = [Tag.Map];
    for (let i = 0; i < entries.length; i++) {
      branch.push(this.#member(entries[i][0], depth, i, 'keys'), this.#member(entries[i][1], depth, i, 'values'));
    }
    return branch;
  }

  #set(values: unknown[], depth: number): Branch {
    const branch: Branch = [Tag.Set];
    for (let i = 0; i < values.length; i++) branch.push(this.#member(values[i], depth, i, 'values'));
    return branch;
  }

  #view(view: ArrayBufferView, depth: number): Branch {
    this.#memory ??= new Memory();
    const [name, buffer] = this.#memory.open(view);
    if (!VIEW_NAMES.includes(name)) throw new Refusal(`an object of type ${name}`);
    return [Tag.View, name, this.#member(buffer, depth, 'buffer')];
  }
}

function deletionRefusal(): Refusal {
  return new Refusal('an object that a getter deletes from');
}

function propertyOf(object: object, key: string): unknown {
  const value = (object as Record<string, unknown>)[key];
  if (value === undefined && !Object.hasOwn(object, key)) throw deletionRefusal();
  return value;
}

function primitiveToTree(value: unknown): Tree {
  if (typeof value === 'string') return stringToTree(value);
  if (typeof value === 'number') return numberToTree(value);
  if (typeof value === 'bigint') return BigInt.asIntN(64, value) === value ? value : [Tag.BigInt, value.toString(16)];
  if (typeof value === 'function' || typeof value === 'symbol') throw new Refusal(`a ${typeof value}`);
  return value as boolean | null | undefined;
}

/** Returns the value's tree, or throws a `TypeError`. Without `shapes`, every object's keys are written out in full. */
export function toTree(value: unknown, shapes?: Shapes): Tree {
  try {
    return typeof value === 'object' && value !== null ? new TreeBuilder(shapes, value).run() : primitiveToTree(value);
  } catch (error) {
    throw error instanceof Refusal ? error.toError() : error;
  }
}
