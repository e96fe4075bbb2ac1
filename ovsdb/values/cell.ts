// A cell is a column's value in the form in which a row holds it. Usually that is the value's canonical JSON text, so
// the value can be compared, indexed, logged and sent without being parsed. There are three exceptions:
//
// - In a column of exactly one UUID, the cell is the bare UUID.
// - In any other column, the default value is the empty string.
// - A large set or map is a list of chunks, so that changing one element rewrites only one chunk.

import { type Atom, type BaseType, compareAtoms, DEFAULT_ATOMS, lowerBound } from './atom.js';
import {
  append,
  compareElements,
  type Datum,
  type Differences,
  emptyDatum,
  enclose,
  formatDatum,
  formatElements,
  hasElement,
  isScalar,
  sliceDatum,
  type Type,
  union,
} from './datum.js';
import { type Json, parseJson } from './json.js';
import { ZERO_UUID } from './uuid.js';

/** A value with more elements than this is split into chunks, and a chunk that grows beyond it is split again. */
export const MAX_PLAIN = 128;
/** The size of the chunks that a split makes, which leaves each room to grow. */
const CHUNK_ELEMENTS = MAX_PLAIN / 2;

/** A run of consecutive elements of a set or map. A chunk's text never changes, so versions of a row can share it. */
export interface Chunk {
  /** The elements' JSON, separated by commas. */
  readonly text: string;
  readonly count: number;
  /** The parsed elements, once something has needed them. */
  datum: Datum | undefined;
}

export interface Chunked {
  readonly chunks: readonly Chunk[];
  readonly count: number;
  /** The ids under which the chunks are stored, if the cell was read from a store. */
  readonly ids?: readonly string[];
}

export type Cell = string | Chunked;

/**
 * Returns a changed copy of `datum`. It may add, change or remove only elements whose keys are in `argument`, because a
 * chunked cell is edited one chunk at a time.
 */
export type Edit = (datum: Datum, argument: Datum) => Datum;

function readAtom({ atomic }: BaseType, json: Json): Atom {
  return atomic === 'uuid' ? (json as string[])[1] : atomic === 'real' ? Number(json) : (json as Atom);
}

const countOf = (chunks: readonly Chunk[]): number => chunks.reduce((sum, { count }) => sum + count, 0);

/** Returns how many chunks two lists share at their start, and how many more they share at their end. */
export function sharedEnds(a: readonly Chunk[], b: readonly Chunk[]): [number, number] {
  const shorter = Math.min(a.length, b.length);
  let [head, tail] = [0, 0];
  while (head < shorter && a[head] === b[head]) head++;
  while (head + tail < shorter && a[a.length - 1 - tail] === b[b.length - 1 - tail]) tail++;
  return [head, tail];
}

/** A column's type, with the operations on cells of that type. */
export class ColumnType implements Type {
  readonly key: BaseType;
  readonly value: BaseType | undefined;
  readonly min: number;
  readonly max: number;
  readonly defaultCell: string;
  readonly defaultDatum: Datum;
  readonly #defaultJson: string;
  /** True if the column holds exactly one UUID, so that its cell is the bare UUID. */
  readonly #isBare: boolean;
  /** True if every key and value is a string or a UUID. */
  readonly #isQuoted: boolean;
  readonly #parse: (text: string) => Json;

  constructor({ key, value, min, max }: Type) {
    this.key = key;
    this.value = value;
    this.min = min;
    this.max = max;
    this.#isBare = isScalar(this) && key.atomic === 'uuid';
    this.#isQuoted = [key, value ?? key].every(({ atomic }) => atomic === 'string' || atomic === 'uuid');
    this.#parse = key.atomic === 'integer' || value?.atomic === 'integer' ? parseJson : JSON.parse;
    this.defaultCell = this.#isBare ? ZERO_UUID : '';
    this.defaultDatum =
      min === 0
        ? emptyDatum(value)
        : { keys: [DEFAULT_ATOMS[key.atomic]], values: value && [DEFAULT_ATOMS[value.atomic]] };
    this.#defaultJson = formatDatum(this, this.defaultDatum);
  }

  cellOf(datum: Datum): Cell {
    const count = datum.keys.length;
    if (this.#isBare) return datum.keys[0] as string;
    if (count > MAX_PLAIN) return { chunks: this.#splitIntoChunks(datum), count };
    const json = formatDatum(this, datum);
    return json === this.#defaultJson ? '' : json;
  }

  jsonOf(cell: Cell): string {
    if (typeof cell !== 'string') return enclose(this, cell.chunks.map(({ text }) => text).join());
    return this.#isBare ? `["uuid","${cell}"]` : cell || this.#defaultJson;
  }

  /** Returns a string that is the same for two cells if and only if their values are equal. */
  identify(cell: Cell): string {
    return typeof cell === 'string' ? cell : this.jsonOf(cell);
  }

  /** Returns the cell's only atom, or `undefined` if it has none. The type must be a scalar or a set of at most one. */
  atomOf(cell: string): Atom | undefined {
    if (cell === '') return this.defaultDatum.keys[0];
    switch (this.key.atomic) {
      case 'string':
        return cell.includes('\\') ? JSON.parse(cell) : cell.slice(1, -1);
      case 'integer':
        return cell.length < 16 ? Number(cell) : (parseJson(cell) as Atom);
      case 'real':
        return Number(cell);
      case 'boolean':
        return cell === 'true';
      case 'uuid':
        return this.#isBare ? cell : cell.slice('["uuid","'.length, -2);
    }
  }

  datumOf(cell: Cell): Datum {
    if (typeof cell !== 'string') return this.#join(cell.chunks);
    if (cell === '') return this.defaultDatum;
    if (this.value || cell.startsWith('["set"')) return this.#read(cell.slice('["set",'.length, -1));
    return { keys: [this.atomOf(cell) as Atom], values: undefined };
  }

  /**
   * Parses a JSON array of strings or UUIDs, or of pairs of them, that has no escapes. In such text every quotation
   * mark starts or ends a string, and finding those marks is quicker than `JSON.parse`.
   */
  #readStrings(array: string): Datum {
    const { keys, values } = emptyDatum(this.value);
    for (let open = array.indexOf('"'), isKey = true; open >= 0; isKey = !values || !isKey) {
      if ((isKey ? this.key : this.value)?.atomic === 'uuid') open += '"uuid",'.length;
      const close = array.indexOf('"', open + 1);
      (isKey ? keys : (values as Atom[])).push(array.slice(open + 1, close));
      open = array.indexOf('"', close + 2);
    }
    return { keys, values };
  }

  #read(array: string): Datum {
    if (this.#isQuoted && !array.includes('\\')) return this.#readStrings(array);
    const elements = this.#parse(array) as Json[][];
    const { key, value } = this;
    return {
      keys: elements.map((element) => readAtom(key, value ? element[0] : element)),
      values: value && elements.map((pair) => readAtom(value, pair[1])),
    };
  }

  #parseChunk(chunk: Chunk): Datum {
    chunk.datum ??= this.#read(`[${chunk.text}]`);
    return chunk.datum;
  }

  #join(chunks: readonly Chunk[]): Datum {
    const all = emptyDatum(this.value);
    for (const chunk of chunks) {
      const datum = this.#parseChunk(chunk);
      for (let index = 0; index < chunk.count; index++) append(all, datum, index);
    }
    return all;
  }

  #splitIntoChunks(whole: Datum): Chunk[] {
    const chunks: Chunk[] = [];
    const step = whole.keys.length > MAX_PLAIN ? CHUNK_ELEMENTS : MAX_PLAIN;
    for (let start = 0; start < whole.keys.length; start += step) {
      const datum = sliceDatum(whole, start, start + step);
      chunks.push({ text: formatElements(this, datum), count: datum.keys.length, datum });
    }
    return chunks;
  }

  /** Returns the index of the chunk that has the key, or that the key would be inserted into. */
  #locate({ chunks }: Chunked, key: Atom): number {
    let [low, high] = [0, chunks.length - 1];
    while (low < high) {
      const middle = (low + high + 1) >>> 1;
      if (compareAtoms(this.#parseChunk(chunks[middle]).keys[0], key) <= 0) low = middle;
      else high = middle - 1;
    }
    return low;
  }

  /** Returns how many of `elements` are in the cell. */
  countCommon(cell: Cell, elements: Datum): number {
    const whole = typeof cell === 'string' ? this.datumOf(cell) : undefined;
    let count = 0;
    for (let index = 0; index < elements.keys.length; index++) {
      const part =
        whole ?? this.#parseChunk((cell as Chunked).chunks[this.#locate(cell as Chunked, elements.keys[index])]);
      if (hasElement(part, elements, index)) count++;
    }
    return count;
  }

  /**
   * Applies `change`, and returns the new cell and its number of elements, which the caller must check against the
   * type.
   */
  edit(cell: Cell, argument: Datum, change: Edit): [Cell, number] {
    if (typeof cell === 'string') {
      const datum = change(this.datumOf(cell), argument);
      return [this.cellOf(datum), datum.keys.length];
    }
    const chunks: Chunk[] = [];
    let copied = 0;
    for (let start = 0; start < argument.keys.length; ) {
      const at = this.#locate(cell, argument.keys[start]);
      const next = cell.chunks[at + 1];
      const end = next ? lowerBound(argument.keys, this.#parseChunk(next).keys[0]) : argument.keys.length;
      while (copied < at) chunks.push(cell.chunks[copied++]);
      const edited = change(this.#parseChunk(cell.chunks[copied++]), sliceDatum(argument, start, end));
      for (const chunk of this.#splitIntoChunks(edited)) chunks.push(chunk);
      start = end;
    }
    while (copied < cell.chunks.length) chunks.push(cell.chunks[copied++]);
    const count = countOf(chunks);
    // The cell is rebuilt if it no longer needs chunks, or if its chunks average under a quarter of `CHUNK_ELEMENTS`.
    const isSparse = count <= MAX_PLAIN || 4 * count < chunks.length * CHUNK_ELEMENTS;
    return [isSparse ? this.cellOf(this.#join(chunks)) : { chunks, count }, count];
  }

  /**
   * Returns the elements that were removed and added between two cells, without parsing the chunks that both share.
   * `undefined` stands for the cell of a row that does not exist, and has no elements.
   */
  differences(before: Cell | undefined, after: Cell | undefined): Differences {
    if (typeof before !== 'object' || typeof after !== 'object') {
      const open = (cell: Cell | undefined): Datum =>
        cell === undefined ? emptyDatum(this.value) : this.datumOf(cell);
      return compareElements(open(before), open(after));
    }
    const [head, tail] = sharedEnds(before.chunks, after.chunks);
    const [old, fresh] = [before, after].map(({ chunks }) => chunks.slice(head, chunks.length - tail));
    const only = (own: Chunk[], other: Chunk[]): Datum => {
      const shared = new Set(other);
      return this.#join(own.filter((chunk) => !shared.has(chunk)));
    };
    return compareElements(only(old, fresh), only(fresh, old));
  }

  /** Returns the difference in Open vSwitch's format: the datum with which `toggle` turns `before` into `after`. */
  difference(before: Cell, after: Cell): Datum {
    const { removed, added } = this.differences(before, after);
    return union(added, removed);
  }

  equals(a: Cell, b: Cell): boolean {
    if (a === b) return true;
    if (typeof a === 'string' || typeof b === 'string' || a.count !== b.count) return false;
    return this.differences(a, b).added.keys.length === 0;
  }
}
