// Logs the changes to chosen tables, for the commands `ovsdb-server/tlog-set` and `ovsdb-server/tlog-list`.

import { logger } from '../../bindings/diagnostics/index.js';
import type { DatabaseInstance } from '../embedded/instance.js';
import type { Server } from '../server/server.js';
import type { Change } from '../transactions/change.js';
import { differs, type Row, type Table } from '../values/table.js';

/** The most characters of one value that are logged. */
const VALUE_LENGTH = 1000;
/** The most rows of one table that are logged for one commit. */
const MOST_ROWS = 1000;

/**
 * Values are in JSON, so no text in them can pass for another column or line. An update lists only what has changed.
 */
function describe(table: Table, { uuid, before, after }: Change): string {
  const row = (after ?? before) as Row;
  const columns = table.declared.filter((column) => !before || !after || differs(column, before, after));
  const values = columns.map(({ name, type, index }) => {
    const cell = row[index];
    const json = typeof cell === 'string' ? type.jsonOf(cell) : `(${cell.count} elements)`;
    return `,${name}:${json.length > VALUE_LENGTH ? `${json.slice(0, VALUE_LENGTH)}...` : json}`;
  });
  return `table:${table.name},op:${before ? (after ? 'updated' : 'deleted') : 'inserted'},_uuid:${uuid}${values.join('')}`;
}

export class TableLog {
  readonly #server: Server;
  /** The names of each database's logged tables. */
  readonly #logged = new WeakMap<DatabaseInstance, Set<string>>();

  constructor(server: Server) {
    const log = logger(server.heap, 'transaction').rateLimited({ perMinute: 60 * MOST_ROWS, burst: MOST_ROWS });
    this.#server = server;
    server.onCommit.add(({ changes }, instance) => {
      const names = this.#logged.get(instance);
      for (const [table, rows] of names ? changes : []) {
        if (!names?.has(table.name)) continue;
        let left = MOST_ROWS;
        for (const change of rows.values()) if (left-- > 0) log.info(describe(table, change));
      }
    });
  }

  /** The errors are worded as ovsdb-server's. */
  set(place: string, setting: string): void {
    const [, database, table] = /^([^:]+):([^:]+)$/.exec(place) ?? [];
    if (!database) throw new Error('invalid DB:TABLE argument');
    if (setting !== 'on' && setting !== 'off') throw new Error('invalid command argument');
    const instance = this.#server.databases.get(database);
    if (!instance) throw new Error('no such database');
    if (!instance.engine.schema.findTable(table)) throw new Error('no such table');
    const names = this.#logged.get(instance) ?? new Set();
    if (setting === 'on') names.add(table);
    else names.delete(table);
    this.#logged.set(instance, names);
  }

  /** The listing has ovsdb-server's layout. */
  list(): string {
    const row = (database: string, table: string, state: string): string =>
      `${database.padEnd(15)} ${table.padEnd(27)} ${state}\n`;
    const databases = [...this.#server.databases.values()].sort((a, b) => (a.name < b.name ? -1 : 1));
    const texts = databases.flatMap((instance) => [
      `${instance.name.padEnd(16)} \n`,
      ...instance.engine.schema.tables.map(({ name }) =>
        row('', name, this.#logged.get(instance)?.has(name) ? 'ON' : 'OFF'),
      ),
    ]);
    return row('database', 'table', 'logging') + row('--------', '-----', '-------') + texts.join('');
  }
}
