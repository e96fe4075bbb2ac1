// Rebuilding a value from its tree (tree.ts). The tree may come from a file, so every part of it is checked.

import { assign } from './assign.js';
import type { Shape, Shapes } from './shapes.js';
import { type Branch, MAX_DEPTH, Tag, type Tree, VIEW_NAMES } from './tree.js';

type Properties = Record<string, unknown>;

const NOTHING: unknown[] = [];

function check(isValid: boolean): asserts isValid {
  if (!isValid) throw new Error('the data is not a structured value');
}

/**
 * Creates an own property. For an inherited key, assigning would run a setter such as `__proto__`, or fail if the
 * prototype is frozen.
 */
function define(object: object, key: string, value: unknown): void {
  if (key in object)
    Object.defineProperty(object, key, { value, writable: true, enumerable: true, configurable: true });
  else (object as Properties)[key] = value;
}

function primitiveFromTree([tag, text, ...rest]: Branch): unknown {
  check(typeof text === 'string' && rest.length === 0);
  if (tag === Tag.Number) {
    check(text === '-0' || text === 'NaN');
    return Number(text);
  }
  if (tag === Tag.BigInt) return text[0] === '-' ? -BigInt(`0x${text.slice(1)}`) : BigInt(`0x${text}`);
  check(tag === Tag.String && text[0] === '"');
  return JSON.parse(text);
}

function stringFromTree(tree: Tree): string {
  const text = Array.isArray(tree) ? primitiveFromTree(tree) : tree;
  check(typeof text === 'string');
  return text;
}

class ValueBuilder {
  readonly #shapes: Shapes | undefined;
  /**
   * The objects made so far, which a `Tag.Reference` indexes. Each is listed before its members are made, since they
   * may refer to it.
   */
  #made: unknown[] = NOTHING;

  constructor(shapes: Shapes | undefined) {
    this.#shapes = shapes;
  }

  value(tree: Tree, depth: number): unknown {
    return typeof tree !== 'object' || tree === null ? tree : this.#branch(tree as Branch, depth + 1);
  }

  #branch(branch: Branch, depth: number): unknown {
    // Allow one extra level, since a member of the deepest object may be a branch for a primitive or a reference.
    check(Array.isArray(branch) && depth <= MAX_DEPTH + 1);
    const head = branch[0];
    if (head === Tag.Array) return this.#array(branch, depth);
    check(typeof head === 'number');
    if (head < 0) return this.#other(branch, depth);
    const shape = this.#shapes?.get(head);
    check(shape !== undefined && branch.length === shape.keys.length + 1);
    return this.#record(shape, branch, depth);
  }

  #list<T>(object: T): T {
    // Start with an array of one. A `push` to an empty array makes room for 17, and many values are a single object.
    if (this.#made === NOTHING) this.#made = [object];
    else this.#made.push(object);
    return object;
  }

  #record({ keys, isInherited, site }: Shape, branch: Branch, depth: number): object {
    const object = this.#list<Properties>({});
    for (let i = 0; i < keys.length; i++) {
      const value = this.value(branch[i + 1], depth);
      if (isInherited) define(object, keys[i], value);
      else assign(object, keys[i], value, site + i);
    }
    return object;
  }

  #array(branch: Branch, depth: number): unknown[] {
    const array = this.#list<unknown[]>(new Array(branch.length - 1));
    for (let i = 1; i < branch.length; i++) array[i - 1] = this.value(branch[i], depth);
    return array;
  }

  #other(branch: Branch, depth: number): unknown {
    const [tag, first, second] = branch;
    switch (tag) {
      case Tag.Object:
        return this.#pairs(this.#list({}), branch, 1, depth);
      case Tag.IrregularArray:
        check(typeof first === 'number');
        return this.#pairs(this.#list(new Array(first)), branch, 2, depth);
      case Tag.Map:
        return this.#map(branch, depth);
      case Tag.Set:
        return this.#set(branch, depth);
      case Tag.Date: {
        const time = Array.isArray(first) ? primitiveFromTree(first) : first;
        check(branch.length === 2 && typeof time === 'number');
        return this.#list(new Date(time));
      }
      case Tag.RegExp:
        check(branch.length === 3);
        return this.#list(new RegExp(stringFromTree(first), stringFromTree(second)));
      case Tag.Buffer:
        check(branch.length === 2 && first instanceof Uint8Array);
        return this.#list(first.buffer);
      case Tag.View:
        return this.#view(branch, depth);
      case Tag.Reference:
        check(branch.length === 2 && typeof first === 'number' && this.#made[first] !== undefined);
        return this.#made[first];
      default:
        return primitiveFromTree(branch);
    }
  }

  #pairs(object: object, branch: Branch, from: number, depth: number): object {
    check((branch.length - from) % 2 === 0);
    for (let i = from; i < branch.length; i += 2) {
      define(object, stringFromTree(branch[i]), this.value(branch[i + 1], depth));
    }
    return object;
  }

  #map(branch: Branch, depth: number): Map<unknown, unknown> {
    check(branch.length % 2 === 1);
    const map = this.#list(new Map());
    for (let i = 1; i < branch.length; i += 2) map.set(this.value(branch[i], depth), this.value(branch[i + 1], depth));
    return map;
  }

  #set(branch: Branch, depth: number): Set<unknown> {
    const set = this.#list(new Set());
    for (let i = 1; i < branch.length; i++) set.add(this.value(branch[i], depth));
    return set;
  }

  #view(branch: Branch, depth: number): unknown {
    // A view is numbered before its buffer, but can be made only after it, so reserve its position.
    const position = this.#made.length;
    this.#list(undefined);
    const [name, buffer] = [stringFromTree(branch[1]), this.value(branch[2], depth)];
    check(branch.length === 3 && VIEW_NAMES.includes(name) && buffer instanceof ArrayBuffer);
    this.#made[position] = new globalThis[name as 'DataView'](buffer);
    return this.#made[position];
  }
}

export function fromTree(tree: Tree, shapes?: Shapes): unknown {
  return new ValueBuilder(shapes).value(tree, 0);
}
