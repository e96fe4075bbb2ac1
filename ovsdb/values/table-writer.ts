// Builds, piece by piece, the JSON that groups rows by table in the file's records and in monitors' updates.

import type { Table } from './table.js';

/**
 * Writes the members of an object of the form `{"table":{"uuid":row}}`, without the outer braces. A table appears only
 * if it has a row, and all of a table's rows must be added one after another.
 */
export class TableWriter {
  #table: Table | undefined;
  #text = '';
  readonly #prefix: string;

  /** `prefix` is written before the first table, if there is one. */
  constructor(prefix = '') {
    this.#prefix = prefix;
  }

  /** Writes what comes before the next row's UUID, for a caller that writes the row itself. */
  startRow(table: Table): void {
    this.#text += table === this.#table ? ',' : `${this.#table ? '},' : this.#prefix}"${table.name}":{`;
    this.#table = table;
  }

  add(table: Table, uuid: string, json: string): void {
    this.startRow(table);
    this.#text += `"${uuid}":${json}`;
  }

  /** How many characters `take` would return. */
  get length(): number {
    return this.#text.length;
  }

  /** Returns the text that has been added since the last call. */
  take(): string {
    const text = this.#text;
    this.#text = '';
    return text;
  }

  /** Returns the remaining text, and closes the last table. */
  end(): string {
    return this.take() + (this.#table ? '}' : '');
  }
}
