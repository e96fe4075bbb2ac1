// A client's copy of a table, and a plain evaluation of conditions to compare it with. Neither shares code with the
// server. A value is a `Map` from each key to its value, or in a set to `true`, and a row is an object of values.

import assert from 'node:assert/strict';

const ZERO_UUID = '00000000-0000-0000-0000-000000000000';
const DEFAULTS = { string: '', integer: 0, real: 0, boolean: false, uuid: ZERO_UUID };
const ORDERS = { '<': (a, b) => a < b, '<=': (a, b) => a <= b, '>': (a, b) => a > b, '>=': (a, b) => a >= b };

const atomOf = (json) => (Array.isArray(json) ? json[1] : json);

function decode(json) {
  if (json[0] === 'map') return new Map(json[1].map((pair) => pair.map(atomOf)));
  return new Map((json[0] === 'set' ? json[1] : [json]).map((atom) => [atomOf(atom), true]));
}

export const decodeRow = (json) =>
  Object.fromEntries(Object.entries(json).map(([name, value]) => [name, decode(value)]));

function holds(row, clause) {
  if (typeof clause === 'boolean') return clause;
  const [name, relation, json] = clause;
  const [value, given] = [row[name], [...decode(json)]];
  if (relation in ORDERS) return value.size === 1 && ORDERS[relation]([...value.keys()][0], json);
  const common = given.filter(([key, mapped]) => value.get(key) === mapped).length;
  const isEqual = common === given.length && common === value.size;
  return { '==': isEqual, '!=': !isEqual, includes: common === given.length, excludes: common === 0 }[relation];
}

/** Whether a monitor's condition matches a decoded row. */
export const matches = (where, row) => where.length === 0 || where.some((clause) => holds(row, clause));

export class Replica {
  /** The decoded rows, by UUID. */
  rows = new Map();
  #types;

  /** `columns` is the part of the table's schema that has the monitored columns. */
  constructor(columns) {
    this.#types = Object.fromEntries(
      Object.entries(columns).map(([name, { type }]) => [name, type.key ? type : { key: type, min: 1, max: 1 }]),
    );
  }

  #withDefaults(json) {
    const defaultOf = ({ key, min }) => new Map(min > 0 ? [[DEFAULTS[key], true]] : []);
    const defaults = Object.entries(this.#types).map(([name, type]) => [name, defaultOf(type)]);
    return { ...Object.fromEntries(defaults), ...decodeRow(json) };
  }

  #modify(row, json) {
    for (const [name, difference] of Object.entries(decodeRow(json))) {
      if (this.#types[name].max === 1) row[name] = difference;
      else
        for (const [key, to] of difference) row[name].get(key) === to ? row[name].delete(key) : row[name].set(key, to);
    }
  }

  /** Applies a table's part of an update of any version. Throws if the update does not fit the copy. */
  apply(updates = {}) {
    for (const [uuid, update] of Object.entries(updates)) {
      const whole = update.initial ?? update.insert ?? update.new;
      assert.equal(this.rows.has(uuid), !whole || 'old' in update, `${uuid}: ${Object.keys(update)}`);
      if (whole) this.rows.set(uuid, this.#withDefaults(whole));
      else if (update.modify) this.#modify(this.rows.get(uuid), update.modify);
      else this.rows.delete(uuid);
    }
  }

  /** Throws unless the copy has exactly those of the decoded rows that the condition matches. */
  check(rows, where) {
    const wanted = rows.filter((row) => matches(where, row));
    const uuidOf = (row) => [...row._uuid.keys()][0];
    assert.deepEqual([...this.rows.keys()].sort(), wanted.map(uuidOf).sort(), `the rows of ${JSON.stringify(where)}`);
    for (const row of wanted) {
      for (const name in this.#types) assert.deepEqual(this.rows.get(uuidOf(row))[name], row[name]);
    }
  }
}
