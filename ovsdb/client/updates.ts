// Applies what a server's monitor sends to a local copy of its rows. Clients, relays and backups all use this.

import { isSliceOver, type Steps } from '../scheduling/steps.js';
import type { RowSink } from '../transactions/loader.js';
import { applyColumns } from '../transactions/record.js';
import type { Transaction } from '../transactions/transaction.js';
import { prefixError, quote, syntaxError } from '../values/error.js';
import { isObject, type Json, type JsonObject } from '../values/json.js';
import { differs, type Row, type Table, uuidOf } from '../values/table.js';
import { parseUuid } from '../values/uuid.js';

function expectObject(json: Json): JsonObject {
  if (isObject(json)) return json;
  throw syntaxError('an update must be an object', json);
}

/**
 * Open vSwitch's server rounds reals as it sends them, so two elements of a set, or keys of a map, may arrive as
 * equals.
 */
function withoutEqualReals(table: Table, columns: Json): Json {
  for (const { name, type } of table.declared) {
    const value = type.key.atomic === 'real' && isObject(columns) ? columns[name] : undefined;
    if (!Array.isArray(value) || !Array.isArray(value[1])) continue;
    value[1] = [
      ...new Map(value[1].map((element) => [Array.isArray(element) ? element[0] : element, element])).values(),
    ];
  }
  return columns;
}

/**
 * Returns a row after its update. A `monitor` gives the whole row as `new`, and the later kinds of monitor give it as
 * `initial` or `insert`, or give a difference as `modify`. Any other update is a deletion.
 */
function updated(table: Table, uuid: string, present: Row | undefined, update: JsonObject): Row | undefined {
  const whole = update.new ?? update.initial ?? update.insert;
  if (whole !== undefined) return applyColumns(table, table.newRow(uuid), withoutEqualReals(table, whole), false);
  if (update.modify === undefined) return undefined;
  if (present) return applyColumns(table, present, withoutEqualReals(table, update.modify), true);
  throw syntaxError('the row is modified, but does not exist');
}

/** Writes a monitor's updates, given by table name and then by UUID, to `rows`. Throws if they are malformed. */
export function* applyUpdates(rows: RowSink, updates: Json): Steps {
  for (const [name, json] of Object.entries(expectObject(updates))) {
    const table = rows.schema.table(name);
    const ofTable = expectObject(json);
    for (const text of Object.keys(ofTable)) {
      try {
        const uuid = parseUuid(text);
        if (!uuid) throw syntaxError('that is not a UUID');
        const present = rows.get(table, uuid);
        const row = updated(table, uuid, present, expectObject(ofTable[text]));
        const isSame =
          present && row ? !table.declared.some((column) => differs(column, present, row)) : present === row;
        if (!isSame) rows.put(table, present, row);
      } catch (error) {
        throw prefixError(`the server's update of table ${name}, row ${quote(text)}`, error);
      }
      if (isSliceOver()) yield;
    }
  }
}

/** Makes these tables equal to a monitor's initial contents. Only the rows that differ are changed. */
export function* applyContents(transaction: Transaction, contents: Json, tables: readonly Table[]): Steps {
  const given = expectObject(contents);
  for (const table of tables) {
    const kept = Object.hasOwn(given, table.name) ? expectObject(given[table.name]) : {};
    for (const rows of transaction.readView.scan(table)) {
      for (const row of rows) if (!Object.hasOwn(kept, uuidOf(row))) transaction.put(table, row, undefined);
      if (isSliceOver()) yield;
    }
  }
  yield* applyUpdates(transaction, given);
}
