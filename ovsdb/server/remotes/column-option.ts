// An option that is read from a database: `db:DATABASE,TABLE,COLUMN`.

import type { DatabaseInstance } from '../../embedded/instance.js';
import type { ReadView } from '../../rows/read-view.js';
import { OvsdbError, quote } from '../../values/error.js';
import type { Column, Row, Table } from '../../values/table.js';

export const isColumnOption = (option: string | undefined): option is `db:${string}` =>
  option?.startsWith('db:') === true;

/** Good until this thread next commits. */
export class ColumnOption {
  readonly instance: DatabaseInstance;
  readonly readView: ReadView;
  readonly table: Table;
  readonly column: Column;

  /** Its errors are worded as ovsdb-server's, since its commands print them. */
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

  get #atoms(): string[] {
    const { type, index } = this.column;
    return [...this.readView.scan(this.table)].flat().flatMap((row) => type.datumOf(row[index]).keys as string[]);
  }

  /** Those that are not empty. */
  get strings(): string[] {
    const { type, name } = this.column;
    if (type.key.atomic === 'string' && !type.value) return this.#atoms.filter(Boolean);
    throw new OvsdbError('invalid parameters', `column ${name} of table ${this.table.name} does not hold strings`);
  }

  /** The table that the column refers to, if it does. */
  get target(): Table | undefined {
    const { key, value } = this.column.type;
    return key.refTable && !value ? this.readView.schema.table(key.refTable) : undefined;
  }

  get targetRows(): Row[] {
    return this.#atoms.flatMap((uuid) => [this.readView.get(this.target as Table, uuid)]).filter((row) => !!row);
  }
}
