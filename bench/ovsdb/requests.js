// The works of the ovsdb suite that time many requests to one server.

import { Connection } from './connection.js';
import { byUuid, ROWS, rowOf, scattered, times, uuidOf, WIDE_COLUMNS } from './data.js';
import { timed } from './figures.js';

const IN_FLIGHT = 64;
const MONITORS = 200;
const WIDE_ROWS = 4;

/**
 * @typedef {object} Work
 * @property {number} rows In the database that the server starts with.
 * @property {(server: import('./servers.js').Server, add: Add) => Promise<void>} run
 *
 * @typedef {(work: string, unit: string, value: number) => void} Add Reports one figure.
 */

/** Throws unless a reply had what it should. */
export function expectEqual(actual, expected, what) {
  if (actual !== expected) throw new Error(`The server has answered wrongly: ${what} is ${actual}, not ${expected}`);
}

/** Runs operations, which are on the table Row unless they name another. */
export const transact = (connection, ...operations) =>
  connection.call('transact', 'Bench', ...operations.map((operation) => ({ table: 'Row', ...operation })));

/** Runs an operation that must change exactly one row. */
export async function changeOne(connection, operation) {
  const [{ count }] = await transact(connection, operation);
  expectEqual(count, 1, 'the number of changed rows');
}

/** Calls `request` with each number below `count`, keeping `inFlight` calls going. Returns microseconds a call. */
export async function pipeline(count, request, inFlight = IN_FLIGHT) {
  let next = 0;
  const loop = async () => {
    while (next < count) await request(next++);
  };
  return (1000 * (await timed(() => Promise.all(times(inFlight, loop))))) / count;
}

async function expectRows(connection, table, count) {
  const [{ rows }] = await transact(connection, { op: 'select', table, where: [], columns: ['_uuid'] });
  expectEqual(rows.length, count, `the number of rows in ${table}`);
}

/** Selects one row by its number. */
export const selectOne = async (connection, n, table = 'Row') =>
  (await transact(connection, { op: 'select', table, where: byUuid(n) }))[0].rows[0];

/** Times 20,000 operations that each add 1 to the column `n` of another row. */
const changingNumbers = (work, operationFor) => ({
  rows: ROWS,
  async run({ connection }, add) {
    const request = (n) => changeOne(connection, { where: byUuid(scattered(n)), ...operationFor(scattered(n)) });
    add(work, 'µs', await pipeline(20_000, request));
    expectEqual((await selectOne(connection, scattered(19_999))).n, scattered(19_999) + 1, 'a number');
  },
});

/** Times transactions of `size` inserts each. They are formatted beforehand, and sent one at a time. */
const largeTransactions = (size, count) => ({
  rows: 0,
  async run({ connection }, add) {
    const inserts = (first) => times(size, (n) => ({ op: 'insert', table: 'Row', row: rowOf(first + n) }));
    const sends = times(count, (n) => connection.prepare('transact', ['Bench', ...inserts(n * size)]));
    const each = await pipeline(count, async (n) => expectEqual((await sends[n]()).length, size, 'the results'), 1);
    add(`transactions of ${size.toLocaleString('en')} inserts, by the row`, 'µs', each / size);
    await expectRows(connection, 'Row', size * count);
  },
});

/**
 * Times one update after another, each until every monitor that it concerns has it. A server would merge updates that
 * were in flight together. Monitor N watches the row `watchedBy(N)`.
 */
const monitored = (title, watchedBy, count) => ({
  rows: 1000,
  async run({ address, connection }, add) {
    let [value, missing, done] = [0, 0, () => {}];
    const watched = times(MONITORS, watchedBy);
    for (const row of watched) {
      const watcher = await Connection.open(address);
      await watcher.call('monitor_cond', 'Bench', 0, { Row: [{ where: [['name', '==', rowOf(row).name]] }] });
      const uuid = uuidOf(row);
      watcher.onNotification = (bytes) => {
        expectEqual(JSON.parse(bytes.toString()).params[1].Row[uuid].modify.n, value, 'a monitor’s new value');
        if (--missing === 0) done();
      };
    }
    const update = (n) => {
      const row = watched[n % MONITORS];
      [value, missing] = [-1 - n, watched.filter((other) => other === row).length];
      const heard = new Promise((resolve) => {
        done = resolve;
      });
      return Promise.all([heard, changeOne(connection, { op: 'update', where: byUuid(row), row: { n: value } })]);
    };
    add(`one update to 200 monitors: ${title}`, 'µs', await pipeline(count, update, 1));
  },
});

/** Times 400 changes that go round four rows of three sets of 30,000. `check` gets the first row afterwards. */
const amongWideRows = (title, operationFor, check) => ({
  rows: 0,
  async run({ connection }, add) {
    const members = (first) => ['set', times(30_000, (n) => uuidOf(first + n))];
    for (let n = 0; n < WIDE_ROWS; n++) {
      const sets = WIDE_COLUMNS.map((column, at) => [column, members((n * WIDE_COLUMNS.length + at) * 30_000)]);
      await transact(connection, { op: 'insert', table: 'Wide', uuid: uuidOf(n), row: Object.fromEntries(sets) });
    }
    const request = (n) => changeOne(connection, { table: 'Wide', where: byUuid(n % WIDE_ROWS), ...operationFor(n) });
    add(`among 12 sets of 30,000: ${title}`, 'µs', await pipeline(400, request));
    check(await selectOne(connection, 0, 'Wide'));
  },
});

/** By the name that `--work` takes. @type {Record<string, Work>} */
export const REQUEST_WORKS = {
  insert: {
    rows: 0,
    async run({ connection }, add) {
      add(
        'one-row inserts',
        'µs',
        await pipeline(20_000, (n) => transact(connection, { op: 'insert', row: rowOf(n) })),
      );
      await expectRows(connection, 'Row', 20_000);
    },
  },
  update: changingNumbers('updates by UUID', (n) => ({ op: 'update', row: { n: n + 1 } })),
  count: changingNumbers('mutations that add 1 to a number', () => ({ op: 'mutate', mutations: [['n', '+=', 1]] })),
  'set-add': {
    rows: 1,
    async run({ connection }, add) {
      const where = byUuid(0);
      await changeOne(connection, { op: 'update', where, row: { tags: ['set', times(10_000, (n) => `member-${n}`)] } });
      const mutations = (n) => [['tags', 'insert', `member-${scattered(n, 10_000)}+`]];
      const request = (n) => changeOne(connection, { op: 'mutate', where, mutations: mutations(n) });
      add('add one element to a set of 10,000', 'µs', await pipeline(500, request));
      expectEqual((await selectOne(connection, 0)).tags[1].length, 10_500, 'the size of the set');
    },
  },
  'wide-element': amongWideRows(
    'add one element',
    (n) => ({ op: 'mutate', mutations: [[WIDE_COLUMNS[n % WIDE_COLUMNS.length], 'insert', uuidOf(1e6 + n)]] }),
    (row) => expectEqual(WIDE_COLUMNS.flatMap((column) => row[column][1]).length, 90_100, 'the size of the sets'),
  ),
  'wide-column': amongWideRows(
    'update another column',
    (n) => ({ op: 'update', row: { n: n + 1 } }),
    (row) => expectEqual(row.n, 397, 'the column'),
  ),
  'large-1000': largeTransactions(1000, 50),
  'large-100000': largeTransactions(100_000, 1),
  garbage: {
    rows: 0,
    async run({ connection }, add) {
      const length = 20_000;
      const to = (n) => (n < length ? ['uuid', uuidOf(n)] : ['set', []]);
      const links = times(length, (n) => ({ op: 'insert', table: 'Link', uuid: uuidOf(n), row: { next: to(n + 1) } }));
      await transact(connection, { op: 'insert', table: 'Wide', row: { chain: to(0) } }, ...links);
      await expectRows(connection, 'Link', length);
      const ms = await timed(() => changeOne(connection, { op: 'delete', table: 'Wide', where: [] }));
      add('collect a chain of 20,000 rows of garbage', 'ms', ms);
      await expectRows(connection, 'Link', 0);
    },
  },
  scan: {
    rows: ROWS,
    async run({ connection }, add) {
      const select = async (n) => {
        const { name, label } = rowOf(scattered(n));
        const [{ rows }] = await transact(connection, { op: 'select', where: [['label', '==', label]] });
        expectEqual(rows.map((row) => row.name).join(), name, 'the selected row');
      };
      add('select among 100,000 rows, without an index', 'µs', await pipeline(200, select));
    },
  },
  'monitors-all': monitored('all match', () => 0, 500),
  'monitors-one': monitored('one matches', (n) => n, 500),
};
