// Parses and evaluates RFC 7047's <condition>, here called a clause. A transaction's `where` matches a row if all of
// its clauses hold (`AllOf`). A monitor's matches if any of them holds: see monitors/any-of.ts.

import type { ByteTest } from '../../bindings/sift/index.js';
import { bloomFilterTest } from '../rows/bloom-filter.js';
import type { Filter } from '../rows/read-view.js';
import type { NamedUuidResolver } from '../values/atom.js';
import type { Cell } from '../values/cell.js';
import { type Datum, isScalar, parseDatum } from '../values/datum.js';
import { inResultColumn, OvsdbError, quote, syntaxError } from '../values/error.js';
import type { Json } from '../values/json.js';
import type { Column, Row, Table } from '../values/table.js';

export interface Clause {
  /** Absent from the clauses `true` and `false`. */
  readonly column?: Column;
  /** Set if the clause holds exactly when the column has this cell, so that an index or a Bloom filter can be used. */
  readonly equals?: Cell;
  /** Set if the clause holds exactly when the column has another cell than this. */
  readonly differsFrom?: Cell;
  /** Set if the clause holds exactly when the column's set or map has all of these elements. */
  readonly includes?: Datum;
  test(row: Row): boolean;
}

type Order = (a: number | bigint, b: number | bigint) => boolean;

const ORDERS = new Map<string, Order>([
  ['<', (a, b) => a < b],
  ['<=', (a, b) => a <= b],
  ['>', (a, b) => a > b],
  ['>=', (a, b) => a >= b],
]);

/** These are shared, since a clause of its own would take many times the memory of the word `true`. */
const [ALWAYS, NEVER]: Clause[] = [{ test: () => true }, { test: () => false }];

export function equality(column: Column, equals: Cell): Clause {
  const { type, index } = column;
  return { column, equals, test: (row) => type.equals(row[index], equals) };
}

function ordering(column: Column, order: Order, argument: Json, json: Json): Clause {
  const { type, index } = column;
  if (type.max > 1 || type.value || (type.key.atomic !== 'integer' && type.key.atomic !== 'real')) {
    throw syntaxError(`column ${column.name} is not one number, so it has no order`, json);
  }
  const bound = parseDatum({ key: type.key, value: undefined, min: 1, max: 1 }, argument).keys[0] as number;
  return {
    column,
    test(row) {
      const atom = type.atomOf(row[index] as string);
      return atom !== undefined && order(atom as number, bound);
    },
  };
}

function membership(column: Column, elements: Datum, isIncluded: boolean): Clause {
  const { type, index } = column;
  const wanted = isIncluded ? elements.keys.length : 0;
  return {
    column,
    includes: isIncluded ? elements : undefined,
    test: (row) => type.countCommon(row[index], elements) === wanted,
  };
}

export function parseClause(table: Table, json: Json, resolveName: NamedUuidResolver | undefined): Clause {
  if (typeof json === 'boolean') return json ? ALWAYS : NEVER;
  const [name, relation, argument] = Array.isArray(json) && json.length === 3 ? json : [];
  if (typeof name !== 'string' || typeof relation !== 'string') {
    throw syntaxError('expected [column, function, value], true or false', json);
  }
  const column = table.column(name, json);
  try {
    return parseRelation(column, relation, argument, json, resolveName);
  } catch (error) {
    throw inResultColumn(table, column, error);
  }
}

function parseRelation(
  column: Column,
  relation: string,
  argument: Json,
  json: Json,
  resolveName: NamedUuidResolver | undefined,
): Clause {
  const { type } = column;
  const order = ORDERS.get(relation);
  if (order) return ordering(column, order, argument, json);
  const isPositive = relation === '==' || relation === 'includes';
  if (!isPositive && relation !== '!=' && relation !== 'excludes') {
    throw new OvsdbError('unknown function', `a condition has no function ${quote(relation)}`, json);
  }
  // On a scalar, `includes` means `==` and `excludes` means `!=`.
  const isMembership = relation === 'includes' || relation === 'excludes';
  if (isMembership && !isScalar(type)) {
    const max = isPositive ? type.max : Number.POSITIVE_INFINITY;
    return membership(
      column,
      parseDatum({ key: type.key, value: type.value, min: 0, max }, argument, resolveName),
      isPositive,
    );
  }
  const clause = equality(column, type.parseCell(argument, resolveName));
  return isPositive ? clause : { column, differsFrom: clause.equals, test: (row) => !clause.test(row) };
}

export class AllOf implements Filter {
  readonly #clauses: readonly Clause[];

  constructor(clauses: readonly Clause[]) {
    this.#clauses = clauses;
  }

  static parse(table: Table, where: Json[], resolveName?: NamedUuidResolver): AllOf {
    return new AllOf(where.map((json) => parseClause(table, json, resolveName)));
  }

  get byteTest(): ByteTest {
    const cells: (Cell | undefined)[] = [];
    for (const { column, equals } of this.#clauses) if (column) cells[column.index] ??= equals;
    return bloomFilterTest(cells);
  }

  /** Returns the cell that an equality clause requires in this column, or `undefined` if there is no such clause. */
  cellFor(column: Column): Cell | undefined {
    for (const clause of this.#clauses)
      if (clause.column === column && clause.equals !== undefined) return clause.equals;
    return undefined;
  }

  matches(row: Row): boolean {
    for (const clause of this.#clauses) if (!clause.test(row)) return false;
    return true;
  }
}
