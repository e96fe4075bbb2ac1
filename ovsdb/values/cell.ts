// A cell is a column's value in the form in which a row holds it. Usually that is the value's canonical JSON text, so
// the value can be compared, indexed, logged and sent without being parsed. There are three exceptions:
//
// - In a column of exactly one UUID, the cell is the bare UUID.
// - In any other column, the default value is the empty string.
// - A large set or map is a list of chunks: see chunk.ts.

import { type Atom, type BaseType, compareAtoms, DEFAULT_ATOMS, lowerBound, type NamedUuidResolver } from './atom.js';
import { canonicalText, hasShortCut } from './canonical.js';
import { type Chunk, type Chunked, unsharedChunks } from './chunk.js';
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
  parseDatum,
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
/** `ColumnType` remembers the parsed form of a cell only if the cell is no longer than this. */
const LONGEST_REMEMBERED = 16_384;

export type Cell = string | Chunked;

/**
 * Returns a changed copy of `datum`. It may add, change or remove only elements whose keys are in `argument`, because a
 * chunked cell is edited one chunk at a time.
 */
export type Edit = (datum: Datum, argument: Datum) => Datum;

function readAtom({ atomic }: BaseType, json: Json): Atom {
  return atomic === 'uuid' ? (json as string[])[1] : atomic === 'real' ? Number(json) : (json as Atom);
}

/** A column's type, with the operations on cells of that type. */
export class ColumnType implements Type {
  readonly key: BaseType;
  readonly value: BaseType | undefined;
  readonly min: number;
  readonly max: number;
  readonly defaultCell: string;
  readonly defaultDatum: Datum;
  readonly defaultJson: string;
  /** True if the column holds exactly one UUID, so that its cell is the bare UUID. */
  readonly #isBare: boolean;
  /** True if every key and value is a string or a UUID. */
  readonly #isQuoted: boolean;
  readonly #hasShortCut: boolean;
  readonly #parse: (text: string) => Json;
  /**
   * The last two cells that were searched, newest first. Many clauses search the same row before and after a change.
   */
  #searched: { cell: string; datum: Datum }[] = [];

  constructor({ key, value, min, max }: Type) {
    this.key = key;
    this.value = value;
    this.min = min;
    this.max = max;
    this.#isBare = isScalar(this) && key.atomic === 'uuid';
    this.#isQuoted = [key, value ?? key].every(({ atomic }) => atomic === 'string' || atomic === 'uuid');
    this.#hasShortCut = hasShortCut(this) && !this.#isBare;
    this.#parse = key.atomic === 'integer' || value?.atomic === 'integer' ? parseJson : JSON.parse;
    this.defaultCell = this.#isBare ? ZERO_UUID : '';
    this.defaultDatum =
      min === 0
        ? emptyDatum(value)
        : { keys: [DEFAULT_ATOMS[key.atomic]], values: value && [DEFAULT_ATOMS[value.atomic]] };
    this.defaultJson = formatDatum(this, this.defaultDatum);
  }

  cellOf(datum: Datum): Cell {
    const count = datum.keys.length;
    if (this.#isBare) return datum.keys[0] as string;
    if (count > MAX_PLAIN) return { chunks: this.#splitIntoChunks(datum), count };
    const json = formatDatum(this, datum);
    return json === this.defaultJson ? '' : json;
  }

  /** Parses a value in RFC 7047's notation, and checks it against the type's constraints. */
  parseCell(json: Json, resolveName?: NamedUuidResolver): Cell {
    const text = this.#hasShortCut ? canonicalText(this, json, MAX_PLAIN) : undefined;
    if (text === undefined) return this.cellOf(parseDatum(this, json, resolveName));
    return text === this.defaultJson ? '' : text;
  }

  jsonOf(cell: Cell): string {
    if (typeof cell !== 'string') return enclose(this, cell.chunks.map(({ text }) => text).join());
    return this.#isBare ? `["uuid","${cell}"]` : cell || this.defaultJson;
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

  /** Returns the chunk's elements, and keeps them with the chunk. */
  #parseChunk(chunk: Chunk): Datum {
    chunk.datum ??= this.#read(`[${chunk.text}]`);
    return chunk.datum;
  }

  #join(chunks: readonly Chunk[]): Datum {
    if (chunks.length === 1 && chunks[0].datum) return chunks[0].datum;
    const all = emptyDatum(this.value);
    for (const chunk of chunks) {
      const datum = chunk.datum ?? this.#read(`[${chunk.text}]`);
      for (let index = 0; index < datum.keys.length; index++) append(all, datum, index);
    }
    return all;
  }

  /** Returns the cell's elements as one or more datums, in order, for a search that changes none of them. */
  partsOf(cell: Cell): Datum[] {
    if (typeof cell !== 'string') return cell.chunks.map((chunk) => this.#parseChunk(chunk));
    for (const searched of this.#searched) if (searched.cell === cell) return [searched.datum];
    const datum = this.datumOf(cell);
    if (cell.length <= LONGEST_REMEMBERED) this.#searched = [{ cell, datum }, ...this.#searched.slice(0, 1)];
    return [datum];
  }

  #splitIntoChunks(whole: Datum): Chunk[] {
    const { length } = whole.keys;
    if (length > 0 && length <= MAX_PLAIN) return [{ text: formatElements(this, whole), datum: whole }];
    const chunks: Chunk[] = [];
    for (let start = 0; start < length; start += CHUNK_ELEMENTS) {
      const datum = sliceDatum(whole, start, start + CHUNK_ELEMENTS);
      chunks.push({ text: formatElements(this, datum), datum });
    }
    return chunks;
  }

  /** Returns the index of the chunk that has the key, or that the key would be inserted into. */
  #locate({ chunks }: Chunked, key: Atom): number {
    let low = 0;
    for (let high = chunks.length - 1; low < high; ) {
      const middle = (low + high + 1) >>> 1;
      if (compareAtoms(this.#parseChunk(chunks[middle]).keys[0], key) <= 0) low = middle;
      else high = middle - 1;
    }
    return low;
  }

  /** Returns how many of `elements` are in the cell. */
  countCommon(cell: Cell, elements: Datum): number {
    const whole = typeof cell === 'string' ? this.partsOf(cell)[0] : undefined;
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
    const old = cell.chunks;
    let chunks: Chunk[] | undefined;
    let { count } = cell;
    let copied = 0;
    for (let start = 0; start < argument.keys.length; ) {
      const at = this.#locate(cell, argument.keys[start]);
      const isLast = at === old.length - 1 || start === argument.keys.length - 1;
      const end = isLast ? argument.keys.length : lowerBound(argument.keys, this.#parseChunk(old[at + 1]).keys[0]);
      if (chunks) while (copied < at) chunks.push(old[copied++]);
      else chunks = old.slice(0, at);
      copied = at + 1;
      const part = this.#parseChunk(old[at]);
      const edited = change(part, sliceDatum(argument, start, end));
      count += edited.keys.length - part.keys.length;
      for (const chunk of this.#splitIntoChunks(edited)) chunks.push(chunk);
      start = end;
    }
    if (!chunks) return [cell, count];
    chunks = chunks.concat(old.slice(copied));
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
    if (after.compared?.before !== before) {
      const { old, fresh } = unsharedChunks(before.chunks, after.chunks);
      after.compared = { before, differences: compareElements(this.#join(old), this.#join(fresh)) };
    }
    return after.compared.differences;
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
