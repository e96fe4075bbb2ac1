// Random transactions that note all that they read and write, and a model that checks such notes in the order of
// commits.

import assert from 'node:assert/strict';
import { defineSchema } from 'shared-cuckoo/ovsdb';

export const SERIAL = defineSchema({
  name: 'Serial',
  tables: {
    Cell: { columns: { group: { type: 'integer' }, colour: { type: 'integer' }, n: { type: 'integer' } } },
    // Each transaction inserts one of these, which conflicts with nothing, and so shows the order of the commits.
    Mark: { columns: { id: { type: 'string' } } },
  },
});
export const SERIAL_INDEXES = { Cell: [['group']] };

const plain = (row) => row && { _uuid: row._uuid, group: row.group, colour: row.colour, n: row.n };
const byUuid = (rows) => rows.map(plain).sort((a, b) => (a._uuid < b._uuid ? -1 : 1));

/** `known` has UUIDs from earlier transactions, so that some writes are to rows that this one has not read. */
function step(cells, random, known) {
  const uuid = known[random(known.length)];
  const values = { group: random(4), colour: random(3), n: random(1000) };
  const column = Object.keys(values)[random(3)];
  switch (uuid ? random(9) : random(3)) {
    case 0:
    case 1: {
      const where = [
        { group: values.group },
        { colour: values.colour },
        { group: values.group, colour: values.colour },
      ][random(3)];
      const limit = [undefined, 1, 2][random(3)];
      return { op: 'find', where, limit, rows: byUuid(cells.find(where, { limit })) };
    }
    case 2:
      return { op: 'insert', uuid: cells.insert(values), values };
    case 3:
      return { op: 'get', uuid, row: plain(cells.get(uuid)) };
    case 4:
      return random(2) ? { op: 'size', size: cells.size } : { op: 'find', where: {}, rows: byUuid([...cells]) };
    case 5:
    case 6:
      return { op: 'delete', uuid, existed: cells.delete(uuid) };
    default:
      try {
        cells.update(uuid, { [column]: values[column] });
        return { op: 'update', uuid, values: { [column]: values[column] } };
      } catch (error) {
        assert.equal(error.error, 'not found');
        return { op: 'get', uuid, row: undefined };
      }
  }
}

/**
 * Runs `count` transactions in each of two lanes. Returns each one's steps by its id, and how often functions have run.
 */
export async function runRandomTransactions(database, name, count, random) {
  const notes = {};
  let [known, runs] = [[], 0];
  async function lane(letter) {
    for (let n = 0; n < count; n++) {
      const id = `${name}${letter}${n}`;
      notes[id] = await database.transaction((tx) => {
        runs++;
        tx.table('Mark').insert({ id });
        return Array.from({ length: 1 + random(4) }, () => step(tx.table('Cell'), random, known));
      });
      known = [
        ...known,
        ...notes[id].flatMap(({ op, uuid, rows }) => (op === 'insert' ? uuid : (rows ?? []).map(({ _uuid }) => _uuid))),
      ].slice(-8);
    }
  }
  await Promise.all([lane('a'), lane('b')]);
  return { notes, runs };
}

/** Replays the transactions one at a time, and throws if one has read anything else. Returns the model's last rows. */
export function checkSerial(order, notes) {
  assert.deepEqual([...order].sort(), Object.keys(notes).sort());
  const model = new Map();
  for (const id of order) {
    for (const { op, uuid, values, row, where, limit, rows, size, existed } of notes[id]) {
      const message = `${op} in transaction ${id}`;
      if (op === 'get') assert.deepEqual(row, model.get(uuid), message);
      else if (op === 'size') assert.equal(size, model.size, message);
      else if (op === 'delete') assert.equal(existed, model.delete(uuid), message);
      else if (op === 'find') {
        const matches = [...model.values()].filter((one) =>
          Object.keys(where).every((name) => one[name] === where[name]),
        );
        assert.equal(rows.length, Math.min(matches.length, limit ?? Number.POSITIVE_INFINITY), message);
        assert.deepEqual(rows, byUuid(matches.filter((one) => rows.some(({ _uuid }) => _uuid === one._uuid))), message);
      } else {
        assert.equal(model.has(uuid), op === 'update', message);
        model.set(uuid, { _uuid: uuid, ...model.get(uuid), ...values });
      }
    }
  }
  return byUuid([...model.values()]);
}

export const cellsIn = (database) => database.read((view) => byUuid([...view.table('Cell')]));
