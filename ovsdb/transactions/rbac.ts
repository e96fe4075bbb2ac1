// Role-based access control. A row of the table RBAC_Role maps tables to rows of permissions, which say whose rows are
// whose, whether they may be inserted and deleted, and which columns may change.

import type { Atom } from '../values/atom.js';
import type { Datum } from '../values/datum.js';
import { OvsdbError, quote } from '../values/error.js';
import type { Column, Row, Table } from '../values/table.js';
import type { Transaction } from './transaction.js';

export interface Identity {
  readonly role: string;
  /** The common name in the client's certificate, if it has shown one. */
  readonly id: string | undefined;
}

export const forbidden = ({ role, id }: Identity, what: string): OvsdbError =>
  new OvsdbError(
    'permission error',
    `the role ${quote(role)} does not let ${id === undefined ? 'a client without a certificate' : quote(id)} ${what}`,
  );

/** A column that the table lacks has no elements. */
export function datumIn(table: Table, row: Row, name: string): Datum {
  const column = table.findColumn(name);
  return column ? column.type.datumOf(row[column.index]) : { keys: [], values: undefined };
}

const valueAt = ({ keys, values }: Datum, key: Atom): Atom | undefined => values?.[keys.indexOf(key)];

/** What a client may do to one table. Each check throws, or passes. */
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

  /** An entry is a column or `column:key` that must hold the client's id, or empty for everyone. */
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

  checkRow(row: Row, verb: string): void {
    if (this.#insertsAndDeletes && this.#isAuthorized(row)) return;
    throw forbidden(this.#identity, `${verb} that row of table ${this.#table.name}`);
  }

  /** A map may be allowed only in some of its keys. */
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

  private constructor(transaction: Transaction, identity: Identity, roles: Table) {
    this.#transaction = transaction;
    this.#identity = identity;
    this.#roles = roles;
  }

  /** Undefined if anything goes. Otherwise it also watches over the garbage that the commit collects. */
  static of(transaction: Transaction, identity: Identity | undefined): AccessControl | undefined {
    const roles = identity && transaction.schema.findTable('RBAC_Role');
    if (!identity || !roles) return undefined;
    const access = new AccessControl(transaction, identity, roles);
    transaction.checkGarbage = (table, row) => access.permissionFor(table).checkRow(row, 'drop the last reference to');
    return access;
  }

  /** By the rules from before the transaction, so that it cannot grant itself anything. */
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
    const permission = new Permission(identity, table, (column) => datumIn(rules, row, column).keys);
    this.#permissions.set(table, permission);
    return permission;
  }
}
