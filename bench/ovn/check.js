// Checks that the messages that a client has kept add up to the rows that its conditions select.

import { createHash } from 'node:crypto';
import { resultOf } from '../ovsdb/connection.js';
import { monitoredColumns } from './controller.js';
import { SOUTHBOUND } from './network.js';

const DEFAULT_ATOMS = ['""', '0', 'false'];

/** A column's value as a map from the JSON of each key to that of its value, which in a set is empty. */
function elementsOf(value) {
  const [kind, elements] = Array.isArray(value) && value[0] !== 'uuid' ? value : ['set', [value]];
  const entry = (element) =>
    kind === 'map' ? element.map((atom) => JSON.stringify(atom)) : [JSON.stringify(element), ''];
  return new Map(elements.map(entry));
}

const parseRow = (row) => new Map(Object.entries(row).map(([column, value]) => [column, elementsOf(value)]));

/** Applies an update's `modify`, which gives a difference for each column that can hold more than one element. */
function modify(row, changes, columns) {
  for (const [column, difference] of parseRow(changes)) {
    const elements = (columns[column].type.max ?? 1) === 1 ? new Map() : (row.get(column) ?? new Map());
    for (const [key, value] of difference) {
      if (elements.get(key) === value) elements.delete(key);
      else elements.set(key, value);
    }
    row.set(column, elements);
  }
}

/** The rows that a client holds after its messages, by table and UUID. @param {Buffer[]} messages */
function replay(messages, schema) {
  const tables = Object.fromEntries(Object.keys(schema.tables).map((table) => [table, new Map()]));
  for (const bytes of messages) {
    const message = JSON.parse(bytes.toString());
    for (const [table, updates] of Object.entries((message.params ?? resultOf(message))[2])) {
      const rows = tables[table];
      for (const [uuid, update] of Object.entries(updates)) {
        const whole = update.initial ?? update.insert;
        if (rows.has(uuid) === Boolean(whole))
          throw new Error(`An update does not follow from those before it: ${table} ${uuid} ${Object.keys(update)}`);
        if (whole) rows.set(uuid, parseRow(whole));
        else if (update.modify) modify(rows.get(uuid), update.modify, schema.tables[table].columns);
        else rows.delete(uuid);
      }
    }
  }
  return tables;
}

/** One line for a row, without the default values that a monitor may leave out. */
function lineOf(table, uuid, row, columns) {
  const cells = [...row].flatMap(([column, elements]) => {
    const text = Array.from(elements, ([key, value]) => key + value)
      .sort()
      .join();
    const isDefault = text === '' || (columns[column].type.min !== 0 && DEFAULT_ATOMS.includes(text));
    return isDefault ? [] : [`${column}=${text}`];
  });
  return `${table} ${uuid} ${cells.sort().join(' ')}`;
}

/** A test of whether a row matches any of the clauses. Each `==` among them is on a column of at most one element. */
function matcher(clauses) {
  const wanted = new Map();
  for (const [column, , operand] of clauses) {
    const [[key, value]] = elementsOf(operand);
    wanted.set(column, (wanted.get(column) ?? new Set()).add(key + value));
  }
  const columns = [...wanted];
  return (row) => columns.some(([column, set]) => [...row.get(column)].some(([key, value]) => set.has(key + value)));
}

/**
 * Throws unless each client's rows are those of the database that match its conditions. Returns a digest of them all,
 * which must not depend on the server.
 * @param {import('../ovsdb/connection.js').Connection} connection To the database.
 * @param {import('./controller.js').Controller[]} clients
 */
export async function checkRows(connection, schema, clients) {
  const database = {};
  for (const [table, columns] of Object.entries(monitoredColumns(schema))) {
    const select = { op: 'select', table, where: [], columns: ['_uuid', ...columns] };
    const [{ rows }] = await connection.call('transact', SOUTHBOUND, select);
    database[table] = rows.map(({ _uuid: [, uuid], ...row }) => [uuid, parseRow(row)]);
  }
  const digest = createHash('sha1');
  for (const client of clients) {
    const held = replay(client.messages, schema);
    for (const [table, all] of Object.entries(database)) {
      const lines = (rows) => rows.map(([uuid, row]) => lineOf(table, uuid, row, schema.tables[table].columns)).sort();
      const matches = client.conditions[table] ? matcher(client.conditions[table]) : () => true;
      const [expected, actual] = [lines(all.filter(([, row]) => matches(row))), lines([...held[table]])];
      for (let n = 0; n < Math.max(expected.length, actual.length); n++) {
        if (expected[n] !== actual[n])
          throw new Error(`Client ${client.number} has ${actual[n]?.slice(0, 500)}, not ${expected[n]?.slice(0, 500)}`);
        digest.update(actual[n]);
      }
    }
  }
  return digest.digest('hex');
}
