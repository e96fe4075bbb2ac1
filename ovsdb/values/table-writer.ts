import type { Table } from './table.js';

/** The members of a JSON object from tables to rows, without its braces. A table appears only if it has a row. */
export class TableWriter {
  #table: Table | undefined;
  #text = '';

  add(table: Table, uuid: string, json: string): void {
    const opening = table === this.#table ? ',' : `${this.#table ? '},' : ''}"${table.name}":{`;
    this.#table = table;
    this.#text += `${opening}"${uuid}":${json}`;
  }

  /** What has been added since the last call. */
  take(): string {
    const text = this.#text;
    this.#text = '';
    return text;
  }

  end(): string {
    return this.take() + (this.#table ? '}' : '');
  }
}
