// Parses the operations of a `transact` request (RFC 7047, section 5.2), and runs them one by one on a transaction.

import { isSliceOver, type Steps } from '../scheduling/steps.js';
import { isStorable, type NamedUuidResolver } from '../values/atom.js';
import type { Cell } from '../values/cell.js';
import { inResultColumn, OvsdbError, quote, syntaxError, violation } from '../values/error.js';
import { isObject, type Json, type JsonObject } from '../values/json.js';
import { isIdentifier, members } from '../values/members.js';
import { StringMap, StringSet } from '../values/string-map.js';
import { type Column, checkDefaults, identifyRow, type Row, type Table, UUID, VERSION } from '../values/table.js';
import { parseUuid, randomUuid, ZERO_UUID } from '../values/uuid.js';
import { AllOf } from './condition.js';
import { type Mutation, parseMutation } from './mutation.js';
import { formatQuery, type Query } from './query.js';
import { AccessControl, type Identity } from './rbac.js';
import type { Transaction } from './transaction.js';

/** The client that has sent a request, and its rights. The engine tells clients apart by these objects. */
export interface Client {
  /** Names the client in the log. */
  readonly name: string;
  /** How much memory a transaction of this client may take, and for how long it may keep others waiting. */
  readonly limits?: { readonly bytes: number; readonly milliseconds: number };
  /** Set if the client may not write. The text completes a message such as "insert operation not allowed ...". */
  readonly readOnlyReason: string | undefined;
  /** Set if the client has connected through a remote that has a role, so that access control applies. */
  readonly identity?: Identity;
  /** True if an error in a result may have `table` and `column`. Open vSwitch's programs refuse such members. */
  readonly acceptsTableAndColumn?: boolean;
  ownsLock(name: string): boolean;
}

/** A client that may only read, and holds no locks. */
export const NO_RIGHTS: Client = { name: 'a reader', readOnlyReason: 'here', ownsLock: () => false };

/** The result of a `wait` whose condition does not hold yet. `timeout` is in milliseconds, and may be infinite. */
export class Blocked {
  readonly timeout: number;

  constructor(timeout: number) {
    this.timeout = timeout;
  }
}

/**
 * How many characters one transaction may select, since its results are held in memory whole. A server's long reads are
 * sent in pieces, and do not have this limit.
 */
const MAX_SELECTED = 2 ** 28;
/** The memory that a selected character may take: two bytes, in the results and again in the reply. */
const BYTES_PER_SELECTED = 4;

const onTable = { op: 'id', table: 'id' } as const;
const onRows = { ...onTable, where: 'array' } as const;
const MEMBERS = {
  insert: members({ ...onTable, row: 'object' }, { 'uuid-name': 'id', uuid: 'string' }),
  select: members(onRows, { columns: 'array', sort: 'array' }),
  update: members({ ...onRows, row: 'object' }, {}),
  mutate: members({ ...onRows, mutations: 'array' }, {}),
  delete: members(onRows, {}),
  wait: members({ ...onRows, until: 'string', rows: 'array' }, { columns: 'array', timeout: 'integer' }),
  commit: members({ op: 'id', durable: 'boolean' }, {}),
  abort: members({ op: 'id' }, {}),
  comment: members({ op: 'id', comment: 'string' }, {}),
  assert: members({ op: 'id', lock: 'id' }, {}),
};
const WRITES = new Set<Json>(['insert', 'update', 'mutate', 'delete', 'commit']);

export const mayWrite = (operation: Json): boolean => isObject(operation) && WRITES.has(operation.op);

export const mayBlock = (operation: Json): boolean =>
  isObject(operation) && operation.op === 'wait' && operation.timeout !== 0;

export class Operations {
  /** The tables that the operations have used so far. A blocked request runs again when one of them changes. */
  readonly tables = new Set<Table>();
  readonly #transaction: Transaction;
  readonly #all: readonly Json[];
  readonly #client: Client;
  /** Set if the client has a role that restricts it. */
  readonly access: AccessControl | undefined;
  /** For how many milliseconds the request has waited. */
  readonly #waited: number;
  /** The UUID for each `uuid-name`. */
  #names: StringMap<string> | undefined;
  /** The `uuid-name`s of the inserts that have run. */
  #inserted: StringSet | undefined;
  /** The index of the operation that is running. */
  #index = 0;
  /** How many characters have been selected so far. */
  #selected = 0;

  constructor(transaction: Transaction, all: readonly Json[], client: Client, waited: number) {
    this.#transaction = transaction;
    this.#all = all;
    this.#client = client;
    this.access = AccessControl.of(transaction, client.identity);
    this.#waited = waited;
    transaction.maxBytes = client.limits?.bytes;
  }

  readonly #subject = (): string => `ovsdb operation ${this.#index + 1} of ${this.#all.length}`;

  /**
   * Returns the UUID for a `uuid-name`. A name may be used before its insert, and that insert may specify the UUID, so
   * the first call looks through all operations. Any other name gets a random UUID.
   */
  readonly #resolveName: NamedUuidResolver = (name) => {
    if (!this.#names) {
      this.#names = new StringMap();
      for (const operation of this.#all.filter(isObject).reverse()) {
        const uuid = parseUuid(operation.uuid);
        const alias = operation['uuid-name'];
        if (uuid && typeof alias === 'string') this.#names.set(alias, uuid);
      }
    }
    if (!this.#names.has(name)) this.#names.set(name, randomUuid());
    return this.#names.get(name) as string;
  };

  /**
   * Throws if the operation at `index` writes and the client may not. As in Open vSwitch, this comes after it has run.
   */
  checkRights(index: number): void {
    const json = this.#all[index];
    const { readOnlyReason } = this.#client;
    if (readOnlyReason && mayWrite(json))
      throw new OvsdbError('not allowed', `${(json as JsonObject).op} operation not allowed ${readOnlyReason}`);
  }

  /**
   * Starts the operation at `index`. Returns the JSON of its result, or if it may take long, the steps that lead to
   * that or to `Blocked`. Either throws if the operation fails.
   */
  start(index: number): string | Steps<string | Blocked> {
    const json = this.#all[index];
    this.#index = index;
    const op = isObject(json) ? json.op : undefined;
    switch (op) {
      case 'insert':
        return this.#insert(json);
      case 'select':
        return this.#select(json);
      case 'update':
        return this.#update(json);
      case 'mutate':
        return this.#mutate(json);
      case 'delete':
        return this.#delete(json);
      case 'wait':
        return this.#wait(json);
      case 'commit':
        if (MEMBERS.commit(json, this.#subject).durable) this.#transaction.isDurable = true;
        return '{}';
      case 'abort':
        MEMBERS.abort(json, this.#subject);
        throw new OvsdbError('aborted', 'aborted by request');
      case 'comment': {
        const { comment } = MEMBERS.comment(json, this.#subject);
        if (!isStorable(comment)) throw syntaxError('a comment may contain no NUL and no lone surrogate', json);
        this.#transaction.comments.push(comment);
        return '{}';
      }
      case 'assert': {
        const { lock } = MEMBERS.assert(json, this.#subject);
        if (this.#client.ownsLock(lock)) return '{}';
        throw new OvsdbError('not owner', `this client does not hold the lock ${quote(lock)}`);
      }
    }
    const fault = isIdentifier(op) ? `There is no operation ${quote(op)}.` : 'It must be an object with an "op".';
    throw syntaxError(`Parsing ${this.#subject()} failed: ${fault}`, json);
  }

  #table(name: string, json: Json): Table {
    const table = this.#transaction.schema.table(name, json);
    this.tables.add(table);
    return table;
  }

  /** Parses the values in `json` into the cells of `row`, and returns the columns that it has set. */
  #parseRow(table: Table, json: JsonObject, row: Row): Column[] {
    return Object.keys(json).map((name) => {
      const column = table.column(name, json);
      try {
        row[column.index] = column.type.parseCell(json[name], this.#resolveName);
      } catch (error) {
        throw inResultColumn(table, column, error);
      }
      return column;
    });
  }

  #insert(json: Json): string {
    const { table: name, row: given, uuid: chosen, 'uuid-name': alias } = MEMBERS.insert(json, this.#subject);
    const transaction = this.#transaction;
    const table = this.#table(name, json);
    let uuid = parseUuid(chosen);
    if (chosen !== undefined && !uuid) throw syntaxError(`expected a UUID such as ${ZERO_UUID}`, chosen);
    if (uuid && (transaction.has(table, uuid) || transaction.changeOf(table, uuid)?.before)) {
      const details =
        'This UUID would duplicate a UUID already present within the table or deleted within the same transaction.';
      throw new OvsdbError('duplicate uuid', details, chosen);
    }
    if (alias !== undefined) {
      this.#inserted ??= new StringSet();
      if (!this.#inserted.add(alias)) {
        throw new OvsdbError(
          'duplicate uuid-name',
          'This "uuid-name" appeared on an earlier "insert" operation.',
          alias,
        );
      }
      uuid ??= this.#resolveName(alias);
    }
    uuid ??= randomUuid();
    const row = table.newRow(uuid);
    this.#parseRow(table, given, row);
    row[UUID] = uuid;
    row[VERSION] = randomUuid();
    checkDefaults(table, row, inResultColumn);
    this.access?.permissionFor(table).checkRow(row, 'insert');
    transaction.put(table, undefined, row);
    return `{"uuid":["uuid","${uuid}"]}`;
  }

  parseSelect(json: Json): Query {
    const { table: name, where, columns, sort } = MEMBERS.select(json, this.#subject);
    const table = this.#table(name, json);
    return {
      table,
      where: AllOf.parse(table, where, this.#resolveName),
      columns: columns ? table.columnsNamed(columns) : table.columns,
      sort: sort ? table.columnsNamed(sort) : [],
    };
  }

  *#select(json: Json): Steps<string> {
    let text = '';
    for (const piece of formatQuery(this.#transaction, this.parseSelect(json))) {
      text += piece;
      this.#selected += piece.length;
      if (this.#selected > MAX_SELECTED) {
        throw new OvsdbError('resources exhausted', `such a transaction may select ${MAX_SELECTED} characters`);
      }
      this.#transaction.charge(BYTES_PER_SELECTED * piece.length);
      if (isSliceOver()) yield;
    }
    return text;
  }

  /** Applies the mutations to each matching row, or deletes the row if `mutations` is `undefined`. */
  *#change(table: Table, where: Json[], mutations: readonly Mutation[] | undefined): Steps<string> {
    const transaction = this.#transaction;
    const batches = transaction.query(table, AllOf.parse(table, where, this.#resolveName));
    const permission = this.access?.permissionFor(table);
    let count = 0;
    for (const rows of batches) {
      for (const row of rows) {
        if (count++ > 0 && isSliceOver()) yield;
        if (!mutations) {
          permission?.checkRow(row, 'delete');
          transaction.put(table, row, undefined);
          continue;
        }
        let changed = row;
        for (let at = 0; at < mutations.length; at++) {
          if (at > 0 && isSliceOver()) yield;
          const { column, apply } = mutations[at];
          let cell: Cell;
          try {
            cell = apply(changed[column.index]);
          } catch (error) {
            throw inResultColumn(table, column, error);
          }
          if (cell === changed[column.index]) continue;
          if (changed === row) changed = row.slice();
          changed[column.index] = cell;
        }
        permission?.checkEdit(row, changed, [...new Set(mutations.map(({ column }) => column))]);
        if (changed !== row) transaction.put(table, row, changed);
      }
      if (!Array.isArray(batches) && isSliceOver()) yield;
    }
    return `{"count":${count}}`;
  }

  #update(json: Json): Steps<string> {
    const { table: name, where, row: given } = MEMBERS.update(json, this.#subject);
    const table = this.#table(name, json);
    const values = table.newRow(ZERO_UUID);
    const mutations = this.#parseRow(table, given, values).map((column) => {
      if (column.isMutable) return { column, apply: () => values[column.index] };
      throw violation(`Cannot update immutable column ${column.name} in table ${name}.`, json).at(name, column.name);
    });
    return this.#change(table, where, mutations);
  }

  *#mutate(json: Json): Steps<string> {
    const { table: name, where, mutations: given } = MEMBERS.mutate(json, this.#subject);
    const table = this.#table(name, json);
    const mutations: Mutation[] = [];
    for (const mutation of given) {
      if (mutations.length > 0 && isSliceOver()) yield;
      mutations.push(parseMutation(table, mutation, this.#resolveName));
    }
    return yield* this.#change(table, where, mutations);
  }

  #delete(json: Json): Steps<string> {
    const { table: name, where } = MEMBERS.delete(json, this.#subject);
    return this.#change(this.#table(name, json), where, undefined);
  }

  *#wait(json: Json): Steps<string | Blocked> {
    const { table: name, where, columns: names, until, rows, timeout } = MEMBERS.wait(json, this.#subject);
    const table = this.#table(name, json);
    const condition = AllOf.parse(table, where, this.#resolveName);
    const columns = names ? table.columnsNamed(names) : table.columns;
    if (timeout !== undefined && timeout < 0) throw syntaxError('a timeout may not be negative', timeout);
    if (until !== '==' && until !== '!=') throw syntaxError('"until" must be "==" or "!="', until);
    const expected = new StringSet();
    for (const given of rows) {
      if (!isObject(given)) throw syntaxError('a row must be an object', given);
      const row = table.newRow(ZERO_UUID);
      this.#parseRow(table, given, row);
      expected.add(identifyRow(row, columns));
      if (isSliceOver()) yield;
    }
    if ((yield* this.#matchesExactly(table, condition, columns, expected)) === (until === '==')) return '{}';
    const limit = Number(timeout ?? Number.POSITIVE_INFINITY);
    if (this.#waited < limit) return new Blocked(limit);
    throw new OvsdbError('timed out', limit ? `"wait" timed out after ${limit} ms` : '"where" clause test failed');
  }

  /** Whether the rows that match `where`, compared in `columns`, are exactly the `expected` ones. */
  *#matchesExactly(table: Table, where: AllOf, columns: readonly Column[], expected: StringSet): Steps<boolean> {
    const found = new StringSet();
    for (const rows of this.#transaction.query(table, where)) {
      for (const row of rows) {
        const identity = identifyRow(row, columns);
        if (!expected.has(identity)) return false;
        found.add(identity);
      }
      if (isSliceOver()) yield;
    }
    return found.size === expected.size;
  }
}
