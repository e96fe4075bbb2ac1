// Random commits against socket clients that have random conditions, change them, and stop reading for a while. Each
// client's copy of the table must equal a plain evaluation of its conditions.

import { once } from 'node:events';
import { expect, test } from 'vitest';
import { instances } from '../../../dist/ovsdb/embedded/open-handle.js';
import {
  commit,
  insert,
  many,
  mutate,
  named,
  newSandbox,
  open,
  optional,
  remove,
  select,
  serve,
  update,
} from '../../support/ovsdb.js';
import { decodeRow, Replica } from '../../support/ovsdb-replica.js';
import { collectGarbage, useStepClock } from '../../support/ovsdb-work.js';
import { randomInts, seed } from '../../support/random.js';

const COLUMNS = {
  name: { type: 'string' },
  label: { type: 'string' },
  n: { type: 'integer' },
  real: { type: 'real' },
  owner: { type: 'uuid' },
  tag: optional('integer'),
  ports: many('uuid'),
  numbers: many('integer'),
  options: many('string', 'string'),
  some: { type: { key: 'string', min: 1, max: 'unlimited' } },
  flag: { type: 'boolean' },
};
const SCHEMA = { name: 'Net', tables: { Item: { columns: COLUMNS, indexes: [['name']] } } };
const NAMES = Object.keys(COLUMNS);
const COLLECTIONS = ['ports', 'numbers', 'options'];
const WORDS = ['', 'a', 'é', '😀', 'two\nlines', '"@1,2"'];
/** How many rows the commits change, and how many different elements a set or a map can have. */
const [ROWS, ELEMENTS] = [16, 400];

const uuid = (n) => ['uuid', `${n % 2 ? 'f' : '0'}0000000-0000-0000-0000-${String(n).padStart(12, '0')}`];

function generator(random) {
  const pick = (list) => list[random(list.length)];
  const times = (count, make) => Array.from({ length: count }, make);
  const name = () => `né${random(ROWS)}`;
  const keys = (count) => [...new Set(times(count, () => random(count > 3 || random(4) === 0 ? ELEMENTS : 4)))];
  const makers = {
    _uuid: () => uuid(1 + random(ROWS)),
    name,
    label: () => pick(WORDS),
    n: () => random(6),
    real: () => pick([0, 0.5, -2, 1e-30]),
    owner: () => uuid(random(4)),
    tag: () => ['set', times(random(2), () => random(3))],
    ports: (count) => ['set', keys(count).map(uuid)],
    numbers: (count) => ['set', keys(count)],
    options: (count) => ['map', keys(count).map((key) => [`ké${key}`, pick(WORDS.slice(0, 3))])],
    some: () => ['set', [...new Set(times(1 + random(2), () => pick(WORDS)))]],
    flag: () => random(2) === 0,
  };
  const value = (column) => makers[column](pick([0, 1, 1, 3, 150, 500]));
  const row = (share) =>
    Object.fromEntries(NAMES.slice(1).flatMap((column) => (random(share) ? [] : [[column, value(column)]])));
  function operations() {
    const [at, column] = [random(ROWS), pick(COLLECTIONS)];
    const where = named(`né${at}`);
    return pick([
      () => [remove(where)],
      () => [remove(where), insert({ name: `né${at}`, ...row(2) })],
      () => [remove(where), insert({ name: `né${at}`, ...row(2) }, { uuid: uuid(1 + at)[1] })],
      () => [update(where, row(3))],
      () => [update([['n', '==', 1 + random(5)]], row(6))],
      () => [mutate(where, [column, 'insert', value(column)])],
      () => [mutate(where, [column, 'delete', value(column)])],
    ])();
  }
  const clauseOn = (columns, relations, count) => {
    const column = pick(columns);
    return [column, pick(relations), makers[column](count)];
  };
  const clauses = [
    () => clauseOn(['name', '_uuid'], ['==']),
    () => clauseOn(NAMES, ['=='], random(2)),
    () => clauseOn(COLLECTIONS, ['includes'], 1),
    () => clauseOn([...COLLECTIONS, 'tag', 'some'], ['includes'], 1 + random(2)),
    () => clauseOn([...COLLECTIONS, 'tag'], ['!='], 0),
    () => clauseOn(NAMES, ['==', '!=', 'includes', 'excludes'], random(3)),
    () => clauseOn(['n', 'real'], ['<', '<=', '>', '>=']),
    () => random(4) === 0,
  ];
  /** Half of the conditions keep most of the former clauses. The new clauses are of at most two kinds. */
  function where(former = []) {
    const kinds = [pick(clauses), pick(clauses)];
    const kept = random(2) ? former.filter(() => random(4)) : [];
    return [...kept, ...times(pick([0, 1, 1, 1, 2, 2, 3, 7]), () => pick(kinds)())];
  }
  return { pick, times, row, operations, where };
}

/** One client with one monitor. */
class Watcher {
  /** While the client is not reading, the requests that it has sent meanwhile. */
  #unanswered;

  constructor(client, method, columns, where) {
    Object.assign(this, { client, method, columns, where: method === 'monitor' ? [] : where });
    this.replica = new Replica(Object.fromEntries(columns.map((name) => [name, COLUMNS[name]])));
  }

  async start() {
    const { client, method, columns, where } = this;
    const request = method === 'monitor' ? { columns } : { columns, where };
    const since = method === 'monitor_cond_since' ? [uuid(0)[1]] : [];
    const result = await client.call(method, 'Net', 'm', { Item: [request] }, ...since);
    this.replica.apply((since.length > 0 ? result[2] : result).Item);
    return this;
  }

  get isStalled() {
    return this.#unanswered !== undefined;
  }

  /** Stops reading in the middle of a reply that is too long for the socket's buffers. */
  async stall() {
    const { client } = this;
    await client.call('echo');
    this.#unanswered = [client.call('echo', 'x'.repeat(600_000))];
    await once(client.socket, 'data');
    client.socket.pause();
  }

  async change(where) {
    if (this.method === 'monitor') return;
    this.where = where;
    const reply = this.client.call('monitor_cond_change', 'm', 'm', { Item: [{ where }] });
    if (this.isStalled) this.#unanswered.push(reply);
    else await reply;
  }

  async catchUp() {
    this.client.socket.resume();
    await Promise.all(this.#unanswered ?? []);
    this.#unanswered = undefined;
    for (const notification of await this.client.news()) this.replica.apply(notification.at(-1).Item);
  }
}

test.each([
  ['in a small table', { steps: 160, idleRows: 0 }],
  ['when all work pauses often', { steps: 100, idleRows: 0, isPausing: true }],
  ['in a table that workers read', { steps: 20, idleRows: 2001 }],
])('each client’s copy is what its conditions match, %s', async (_, { steps, idleRows, isPausing }) => {
  const random = randomInts(seed + steps);
  const make = generator(random);
  const database = await open({ schema: SCHEMA });
  const { backlog } = instances.get(database).monitors;
  const { connect } = await serve(database, { remotes: [`punix:${newSandbox().path('db.sock')}`] });
  await commit(
    database,
    make.times(idleRows, (_, n) => insert({ name: `idle${n}`, label: make.pick(WORDS) })),
    make.times(ROWS, (_, n) => insert({ name: `né${n}`, ...make.row(2) }, { uuid: uuid(1 + n)[1] })),
  );
  if (isPausing) useStepClock();
  const newWatcher = async (method) =>
    new Watcher(await connect(), method, random(2) ? NAMES : NAMES.filter(() => random(2)), make.where()).start();
  const watchers = [];
  for (const method of ['monitor', 'monitor_cond_since', ...Array(4).fill('monitor_cond')]) {
    watchers.push(await newWatcher(method));
  }
  const allRows = async () => (await commit(database, select()))[0].rows.map(decodeRow);
  async function check(watcher) {
    await watcher.catchUp();
    watcher.replica.check(await allRows(), watcher.where);
  }
  // Inserting the UUID of a row that the same transaction has deleted is refused, which is as good a case as any.
  const transact = () => database.transact(make.times(1 + random(3), make.operations).flat());
  let mostOwed = 0;
  for (let step = 0; step < steps; step++) {
    const at = random(watchers.length);
    const watcher = watchers[at];
    const action = step === 0 ? 0 : random(10);
    if (action < 3 && !watcher.isStalled) await watcher.stall();
    const commits = make.times(1 + random(4), transact);
    if (action >= 3 && action < 7) await watcher.change(make.where(watcher.where));
    if (action === 9) {
      await watcher.catchUp();
      await watcher.client.close();
      watchers[at] = await newWatcher(watcher.method);
    }
    await Promise.all(commits);
    mostOwed = Math.max(mostOwed, backlog.bytes);
    if (step % 50 === 25) await collectGarbage();
    if (action >= 5) await check(watchers[at]);
  }
  for (const watcher of watchers) await check(watcher);
  if (idleRows === 0) expect(mostOwed).toBeGreaterThan(0);
  expect(backlog.bytes).toBe(0);
});
