// Role-based access control. Each row of the table RBAC_Role is a role, and maps table names to rows of permissions. A
// row of permissions says which rows of that table belong to a client, whether the client may insert and delete them,
// and which of their columns it may change.

import type { Atom } from '../values/atom.js';
import type { Datum } from '../values/datum.js';
import { OvsdbError, quote } from '../values/error.js';
import { type Column, type Row, type Table, uuidOf } from '../values/table.js';
import type { Transaction } from './transaction.js';

export interface Identity {
  readonly role: string;
  /** The common name in the client's certificate, or `undefined` if the client has presented none. */
  readonly id: string | undefined;
}

export const forbidden = ({ role, id }: Identity, what: string): OvsdbError =>
  new OvsdbError(
    'permission error',
    `the role ${quote(role)} does not let ${id === undefined ? 'a client without a certificate' : quote(id)} ${what}`,
  );

/** Returns the row's value in the named column, or an empty set if the table has no such column. */
export function datumIn(table: Table, row: Row, name: string): Datum {
  const column = table.findColumn(name);
  return column ? column.type.datumOf(row[column.index]) : { keys: [], values: undefined };
}

const valueAt = ({ keys, values }: Datum, key: Atom): Atom | undefined => values?.[keys.indexOf(key)];

/** What one client may do to one table. Each check throws a `permission error` if the action is not allowed. */
export class Permission {
  readonly #identity: Identity;
  readonly #table: Table;
  readonly #authorization: string[];
  readonly #updatable: Set<Atom>;
  readonly #insertsAndDeletes: boolean;

  constructor(identity: Identity, table: Table, read: (column: string) => Atom[]) {
    this.#identity = identity;
    this.#table = table;
    this.#authorization = read('authorization').map(String);
    this.#updatable = new Set(read('update'));
    this.#insertsAndDeletes = read('insert_delete')[0] === true;
  }

  /**
   * Whether the row belongs to the client, which it does if any entry of `authorization` matches. An entry `column` or
   * `column:key` matches if the row has the client's id there, and an empty entry matches for every client.
   */
  #isAuthorized(row: Row): boolean {
    return this.#authorization.some((entry) => {
      const [, name, key] = /^([^:]*)(?::(.*))?$/s.exec(entry) as RegExpExecArray;
      const datum = datumIn(this.#table, row, name);
      const isSingle = this.#table.findColumn(name)?.type.max === 1 && !datum.values;
      return (
        entry === '' || this.#identity.id === (key === undefined ? isSingle && datum.keys[0] : valueAt(datum, key))
      );
    });
  }

  /** The columns of a row on which it depends whether the client may change or delete the row. */
  get decisiveColumns(): string[] {
    const owners = this.#authorization.includes('') ? [] : this.#authorization;
    const keys = Array.from(this.#updatable, String).filter((entry) => entry.includes(':'));
    return [...new Set([...owners, ...keys].map((entry) => entry.split(':')[0]))].filter((name) =>
      this.#table.findColumn(name),
    );
  }

  /** Checks the insertion or deletion of a row. `verb` names the action in the error's message. */
  checkRow(row: Row, verb: string): void {
    if (this.#insertsAndDeletes && this.#isAuthorized(row)) return;
    throw forbidden(this.#identity, `${verb} that row of table ${this.#table.name}`);
  }

  /**
   * Checks a change to these columns. An entry `column:key` in the permission's `update` allows only that key of a map.
   */
  checkEdit(before: Row, after: Row, columns: readonly Column[]): void {
    const place = `that row of table ${this.#table.name}`;
    if (!this.#isAuthorized(before)) throw forbidden(this.#identity, `change ${place}`);
    for (const { name, type, index } of columns) {
      if (this.#updatable.has(name)) continue;
      const hasKeys = type.value && [...this.#updatable].some((entry) => String(entry).startsWith(`${name}:`));
      const { removed, added } = type.differences(before[index], after[index]);
      if (hasKeys && [...removed.keys, ...added.keys].every((key) => this.#updatable.has(`${name}:${key}`))) continue;
      throw forbidden(this.#identity, `change column ${name} of ${place}`);
    }
  }
}

export class AccessControl {
  readonly #transaction: Transaction;
  readonly #identity: Identity;
  readonly #roles: Table;
  readonly #permissions = new Map<Table, Permission>();
  /** The rows that the permissions so far have been read from, by UUID. */
  readonly rulesRead = new Map<string, [Table, Row]>();

  private constructor(transaction: Transaction, identity: Identity, roles: Table) {
    this.#transaction = transaction;
    this.#identity = identity;
    this.#roles = roles;
  }

  /**
   * Returns the access control for a transaction, or `undefined` if the client has no role or the schema has no
   * RBAC_Role table. Only the client's own operations are checked, and not the garbage collection that follows them.
   */
  static of(transaction: Transaction, identity: Identity | undefined): AccessControl | undefined {
    const roles = identity && transaction.schema.findTable('RBAC_Role');
    return identity && roles ? new AccessControl(transaction, identity, roles) : undefined;
  }

  /**
   * Returns the client's permission for the table, or throws if it has none. The rules are read as they were before the
   * transaction, so a transaction cannot grant itself any rights.
   */
  permissionFor(table: Table): Permission {
    const known = this.#permissions.get(table);
    if (known) return known;
    const { readView } = this.#transaction;
    const [roles, identity] = [this.#roles, this.#identity];
    const role = [...readView.scan(roles)]
      .flat()
      .find((row) => datumIn(roles, row, 'name').keys.includes(identity.role));
    const uuid = role && valueAt(datumIn(roles, role, 'permissions'), table.name);
    const rules = readView.schema.findTable(roles.findColumn('permissions')?.type.value?.refTable ?? '');
    const row = rules && typeof uuid === 'string' ? readView.get(rules, uuid) : undefined;
    if (!rules || !row || identity.id === undefined) throw forbidden(identity, `change table ${table.name}`);
    this.rulesRead.set(uuidOf(role as Row), [roles, role as Row]).set(uuidOf(row), [rules, row]);
    const permission = new Permission(identity, table, (column) => datumIn(rules, row, column).keys);
    this.#permissions.set(table, permission);
    return permission;
  }
}
