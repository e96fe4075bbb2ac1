// Builds, piece by piece, the JSON that groups rows by table in the file's records and in monitors' updates.

import type { Table } from './table.js';

/**
 * Writes the members of an object of the form `{"table":{"uuid":row}}`, without the outer braces. A table appears only
 * if it has a row, and all of a table's rows must be added one after another.
 */
export class TableWriter {
  #table: Table | undefined;
  #text = '';

  add(table: Table, uuid: string, json: string): void {
    const opening = table === this.#table ? ',' : `${this.#table ? '},' : ''}"${table.name}":{`;
    this.#table = table;
    this.#text += `${opening}"${uuid}":${json}`;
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
