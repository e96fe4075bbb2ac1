// A monitor's condition on one table, which matches a row if any of its clauses holds. ovn-controller sends hundreds of
// clauses, one for each local datapath or port. So the two usual kinds, `==` and `includes` of one element, are kept as
// sets of strings, and testing a row does not depend on how many there are.

import { type Clause, parseClause } from '../transactions/condition.js';
import { formatJson, type Json, parseJson } from '../values/json.js';
import { StringMap, StringSet } from '../values/string-map.js';
import type { Column, Row, Table } from '../values/table.js';
import { elementKey, visitElements } from './elements.js';

/** Estimates of the bytes that a clause takes apart from its text, if it is kept as a string and if it is not. */
const [STRING_CLAUSE_BYTES, OTHER_CLAUSE_BYTES] = [128, 640];
/** An estimate of the bytes that each character of another clause's JSON takes, as text and parsed. */
const OTHER_CHARACTER_BYTES = 16;

/** A condition as plain data, which can be sent to a worker. Columns are given by index. */
export interface AnyOfData {
  readonly matchesAll: boolean;
  readonly cells: [number, string[]][];
  readonly elements: [number, string[]][];
  readonly others: string[];
}

function addTo(sets: Map<Column, StringSet>, column: Column, text: string): boolean {
  if (!sets.has(column)) sets.set(column, new StringSet());
  return (sets.get(column) as StringSet).add(text);
}

const isTrue = (): boolean => true;

export class AnyOf {
  readonly table: Table;
  /** True if there is no clause at all, or the clause `true`. */
  matchesAll = false;
  /** The cells that `==` clauses name. */
  readonly cells = new Map<Column, StringSet>();
  /** The elements that `includes` clauses of one element name, each as its `elementKey`. */
  readonly elements = new Map<Column, StringSet>();
  /** The other clauses, by their JSON. */
  readonly others = new StringMap<Clause>();
  /** An estimate of the memory that the clauses take, here and in a `MonitorIndex`. */
  bytes = 0;

  private constructor(table: Table) {
    this.table = table;
  }

  /** Throws an `OvsdbError` if a clause is malformed or does not fit the table. */
  static parse(table: Table, where: Json[]): AnyOf {
    const condition = new AnyOf(table);
    condition.matchesAll = where.length === 0 || where.includes(true);
    for (const json of where) {
      const clause = parseClause(table, json, undefined);
      const { column, equals, includes } = clause;
      if (!column) continue;
      if (typeof equals === 'string') condition.#addString(condition.cells, column, equals);
      else if (includes?.keys.length === 1) condition.#addString(condition.elements, column, elementKey(includes, 0));
      else condition.#addOther(formatJson(json), clause);
    }
    return condition;
  }

  #addString(sets: Map<Column, StringSet>, column: Column, text: string): void {
    if (addTo(sets, column, text)) this.bytes += STRING_CLAUSE_BYTES + 2 * text.length;
  }

  #addOther(json: string, clause: Clause): void {
    this.others.set(json, clause);
    // A cell's text can be far longer than the JSON that it came from, since a subnormal real is written in full.
    const cell = clause.equals ?? clause.differsFrom ?? '';
    const length = typeof cell === 'string' ? cell.length : cell.chunks.reduce((sum, { text }) => sum + text.length, 0);
    this.bytes += OTHER_CLAUSE_BYTES + Math.max(OTHER_CHARACTER_BYTES * json.length, 2 * length);
  }

  static fromData(table: Table, data: AnyOfData): AnyOf {
    const condition = new AnyOf(table);
    condition.matchesAll = data.matchesAll;
    for (const kind of ['cells', 'elements'] as const) {
      for (const [index, texts] of data[kind]) condition[kind].set(table.columns[index], new StringSet(texts));
    }
    for (const json of data.others) condition.#addOther(json, parseClause(table, parseJson(json), undefined));
    return condition;
  }

  toData(): AnyOfData {
    const listed = (sets: Map<Column, StringSet>): [number, string[]][] =>
      Array.from(sets, ([{ index }, texts]) => [index, texts.keys()]);
    const { matchesAll, cells, elements, others } = this;
    return { matchesAll, cells: listed(cells), elements: listed(elements), others: others.keys() };
  }

  get clauseCount(): number {
    return [...this.cells.values(), ...this.elements.values(), this.others].reduce((sum, { size }) => sum + size, 0);
  }

  get matchesNone(): boolean {
    return !this.matchesAll && this.cells.size + this.elements.size + this.others.size === 0;
  }

  /** The columns that the clauses name. */
  get columns(): Column[] {
    const others = Array.from(this.others.values(), ({ column }) => column as Column);
    return [...new Set([...this.cells.keys(), ...this.elements.keys(), ...others])];
  }

  matches(row: Row): boolean {
    if (this.matchesAll) return true;
    for (const [{ index }, cells] of this.cells) {
      const cell = row[index];
      if (typeof cell === 'string' && cells.has(cell)) return true;
    }
    for (const [{ type, index }, elements] of this.elements) {
      if (visitElements(type, row[index], elements, isTrue)) return true;
    }
    if (this.others.size > 0) for (const clause of this.others.values()) if (clause.test(row)) return true;
    return false;
  }

  /**
   * Returns a condition of the clauses that only one of the two conditions has. A row that it does not match is matched
   * by both conditions or by neither.
   */
  difference(other: AnyOf): AnyOf {
    const difference = new AnyOf(this.table);
    difference.matchesAll = this.matchesAll !== other.matchesAll;
    if (this.matchesAll || other.matchesAll) return difference;
    for (const [one, another] of [
      [this, other],
      [other, this],
    ]) {
      for (const kind of ['cells', 'elements'] as const) {
        for (const [column, texts] of one[kind]) {
          const shared = another[kind].get(column);
          for (const text of texts.keys()) if (!shared?.has(text)) addTo(difference[kind], column, text);
        }
      }
      for (const json of one.others.keys()) {
        if (!another.others.has(json)) difference.others.set(json, one.others.get(json) as Clause);
      }
    }
    return difference;
  }
}
