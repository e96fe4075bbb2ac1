// An option whose value is read from a database's column, written `db:DATABASE,TABLE,COLUMN`. Remotes and TLS options
// can be given in this way.

import type { DatabaseInstance } from '../../embedded/instance.js';
import type { ReadView } from '../../rows/read-view.js';
import { OvsdbError, quote } from '../../values/error.js';
import type { Column, Row, Table } from '../../values/table.js';

export const isColumnOption = (option: string | undefined): option is `db:${string}` =>
  option?.startsWith('db:') === true;

/**
 * Orders remotes for adding. The `db:` remotes come last, so that a target which a client has written into a database
 * cannot take a port or a path that a directly configured remote needs.
 */
export const directFirst = <T>(remotes: readonly T[], targetOf: (remote: T) => string): T[] =>
  remotes.toSorted((a, b) => Number(isColumnOption(targetOf(a))) - Number(isColumnOption(targetOf(b))));

/** Whether an option names a relay's database that has no schema yet. Such an option has no value for now. */
export const isPending = (databases: ReadonlyMap<string, DatabaseInstance>, option: string): boolean =>
  databases.get(/^db:([^,]+),[^,]+,[^,]+$/.exec(option)?.[1] ?? '')?.engine.log.source?.hasRows === false;

/**
 * Reads the column that an option names. The read view is not pinned, so an instance is valid only until this thread's
 * next commit: use it at once, and do not keep it.
 */
export class ColumnOption {
  readonly instance: DatabaseInstance;
  readonly readView: ReadView;
  readonly table: Table;
  readonly column: Column;

  /**
   * Throws an `OvsdbError` if the option is malformed or names something that does not exist. The messages are worded
   * as ovsdb-server's, because control commands print them.
   */
  constructor(databases: ReadonlyMap<string, DatabaseInstance>, option: string) {
    const refuse = (fault: string): never => {
      throw new OvsdbError('invalid parameters', `${quote(option)}: ${fault}`);
    };
    const [, database, table, column] = /^db:([^,]+),([^,]+),([^,]+)$/.exec(option) ?? refuse('invalid syntax');
    this.instance = databases.get(database) ?? refuse(`no database named ${database}`);
    this.readView = this.instance.engine.committer.beginPublished().readView;
    this.table = this.readView.schema.findTable(table) ?? refuse(`no table named ${table}`);
    this.column = this.table.findColumn(column) ?? refuse(`table "${table}" has no column "${column}"`);
  }

  /** The column's elements (for a map, its keys) in all rows of the table. */
  get #atoms(): string[] {
    const { type, index } = this.column;
    return [...this.readView.scan(this.table)].flat().flatMap((row) => type.datumOf(row[index]).keys as string[]);
  }

  /**
   * The non-empty strings in the column, from all rows. Throws if the column's type is not a string or a set of them.
   */
  get strings(): string[] {
    const { type, name } = this.column;
    if (type.key.atomic === 'string' && !type.value) return this.#atoms.filter(Boolean);
    throw new OvsdbError('invalid parameters', `column ${name} of table ${this.table.name} does not hold strings`);
  }

  /** The table that the column refers to, or `undefined` if the column is not a reference or a set of references. */
  get target(): Table | undefined {
    const { key, value } = this.column.type;
    return key.refTable && !value ? this.readView.schema.table(key.refTable) : undefined;
  }

  /** The rows that the column refers to. Use it only if `target` is defined. */
  get targetRows(): Row[] {
    return this.#atoms.flatMap((uuid) => [this.readView.get(this.target as Table, uuid)]).filter((row) => !!row);
  }
}
