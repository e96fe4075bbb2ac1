// cuckoo-ovsdb beside Debian's ovsdb-server, each a process on a Unix socket.

import { once } from 'node:events';
import { copyFileSync, readFileSync } from 'node:fs';
import { Worker } from 'node:worker_threads';
import { openDatabase } from 'shared-cuckoo/ovsdb';
import { OURS as CUCKOO_OVSDB, Sandbox, THEIRS } from '../../test/support/processes.js';
import { compare, OURS } from '../measure.js';
import { byUuid, rowOf, transact, writeDatabase } from '../ovsdb/data.js';
import { Figures, inUnit, PEER } from '../ovsdb/figures.js';
import { occurrences, request, Wire } from '../ovsdb/wire.js';

const COMMANDS = { [OURS]: CUCKOO_OVSDB, [PEER]: THEIRS };
const ROWS = 100_000;

const times = (/** @type {number} */ count, /** @type {(n: number) => any} */ make) =>
  Array.from({ length: count }, (_, n) => make(n));
const startSide = (/** @type {object} */ workerData) =>
  new Worker(new URL('../ovsdb/side.js', import.meta.url), { workerData });

/** On a fresh copy of the file. `startMs` is the time to its first answer from the rows. @param {Sandbox} sandbox */
async function start(sandbox, name, file) {
  copyFileSync(sandbox.path(file), sandbox.path(`${name}.db`));
  const started = performance.now();
  const server = await sandbox.serve(COMMANDS[name], name, [`${name}.db`, '-vconsole:err']);
  const wire = await Wire.to(server.address);
  await wire.exchange(transact({ op: 'select', where: byUuid(0) }), '"name-0"');
  const startMs = performance.now() - started;
  const mebibytes = Number(/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${server.pid}/status`, 'utf8'))[1]) / 1024;
  return Object.assign(server, { wire, startMs, mebibytes });
}

async function* requests(sandbox, heap, rounds) {
  const servers = { [OURS]: await start(sandbox, OURS, 'large'), [PEER]: await start(sandbox, PEER, 'large') };
  /** `prepare` makes a round's requests for a server, and `send` returns how many were answered rightly. */
  async function measure(work, counts, prepare, send) {
    const contender = ([name, server]) => {
      const ops = counts[name] ?? counts;
      let [round, texts] = [0, []];
      const setup = () => {
        texts = times(ops, (n) => prepare(round * ops + n));
        round++;
      };
      return [name, { ops, expected: ops, setup, run: () => send(server, texts) }];
    };
    return inUnit(await compare({ work, rounds }, Object.fromEntries(Object.entries(servers).map(contender))), 'µs');
  }
  const pipelined =
    (word) =>
    async ({ wire }, texts) => {
      const bytes = Buffer.from(texts.join(''));
      const started = performance.now();
      const chunks = await wire.exchange(bytes, '"result"', texts.length);
      return { ms: performance.now() - started, answer: occurrences(Buffer.concat(chunks), word) };
    };
  const inTurn =
    (word) =>
    ({ wire }, texts) =>
      wire.inTurn(texts, word);
  const some = (n) => (n * 7919) % ROWS;
  const select = (column) => (n) => transact({ op: 'select', where: [[column, '==', `${column}-${some(n)}`]] });

  yield measure(
    'select among 100,000 rows, by an indexed column',
    { [OURS]: 10_000, [PEER]: 10 },
    select('name'),
    inTurn('"west"'),
  );
  yield measure('select among 100,000 rows, by another', 30, select('label'), inTurn('"west"'));

  const database = await openDatabase(heap, { schema: sandbox.path('large') });
  const reader = startSide({ job: 'reads', handle: heap.handle, rows: ROWS, count: ROWS });
  await once(reader, 'message');
  const asks = times(3000, (n) => transact({ op: 'select', where: byUuid(some(n)) }));
  const bySocket = ({ wire }) => ({ ops: asks.length, expected: asks.length, run: () => wire.inTurn(asks, '"west"') });
  const embedded = { run: async () => (await once(reader, 'message', reader.postMessage('go')))[0] };
  const reads = { work: 'a worker’s embedded read by UUID', ops: ROWS, rounds, expected: ROWS };
  yield inUnit(
    await compare(reads, { [OURS]: embedded, [PEER]: bySocket(servers[PEER]), 'our socket': bySocket(servers[OURS]) }),
    'µs',
  );
  await reader.terminate();
  await database.close();

  const update = (n) => transact({ op: 'update', where: byUuid(some(n)), row: { n: -1 - n } });
  yield measure('pipelined updates by UUID', 20_000, update, pipelined('"count":1'));
  yield measure(
    'pipelined one-row inserts',
    20_000,
    (n) => transact({ op: 'insert', row: rowOf(ROWS + n) }),
    pipelined('["uuid"'),
  );

  const members = ['set', times(10_000, (n) => `member-${some(n)}`)];
  for (const { wire } of Object.values(servers))
    await wire.exchange(transact({ op: 'update', where: byUuid(1), row: { tags: members } }), '"count":1');
  const add = (n) =>
    transact({ op: 'mutate', where: byUuid(1), mutations: [['tags', 'insert', `member-${some(n)}+`]] });
  yield measure('add one element to a set of 10,000', 1000, add, inTurn('"count":1'));
  await Promise.all(Object.values(servers).map((server) => server.stop('SIGKILL')));
}

async function* monitors(sandbox, rounds) {
  for (const [work, watched, hearing, ops] of [
    ['all match', () => 0, 200, 300],
    ['one matches', (n) => n, 1, 3000],
  ]) {
    const [contenders, servers] = [{}, []];
    for (const name of Object.keys(COMMANDS)) {
      const server = await start(sandbox, name, 'small');
      const wires = await Wire.many(server.address, 200);
      const monitor = (n) =>
        request('monitor_cond', ['Bench', n, { Row: { where: [['name', '==', `name-${watched(n)}`]] } }]);
      await Promise.all(wires.map((wire, n) => wire.exchange(monitor(n), '"initial"')));
      let [value, missing, done] = [0, 0, () => {}];
      const hear = () => --missing === 0 && done();
      for (const wire of [...wires, server.wire]) wire.listen(hear);
      const run = async () => {
        for (let n = 0; n < ops; n++) {
          missing = hearing + 1;
          server.wire.socket.write(transact({ op: 'update', where: byUuid(0), row: { n: ++value } }));
          await new Promise((resolve) => {
            done = resolve;
          });
        }
        return missing;
      };
      contenders[name] = { run };
      servers.push(server);
    }
    yield inUnit(
      await compare({ work: `one update to 200 monitors: ${work}`, ops, rounds, expected: 0 }, contenders),
      'µs',
    );
    await Promise.all(servers.map((server) => server.stop('SIGKILL')));
  }
}

/** The longest wait of a small commit while `work` runs. */
async function longestWait({ address }, work) {
  const side = startSide({ job: 'commits', address });
  await once(side, 'message');
  await work();
  side.postMessage('stop');
  return (await once(side, 'message'))[0];
}

/** Each round has a new server, so ours starts its workers within the time. */
async function* wholeDatabase(sandbox, rounds) {
  const figures = new Figures();
  for (let round = 0; round < rounds; round++) {
    for (const name of Object.keys(COMMANDS)) {
      const server = await start(sandbox, name, 'large');
      figures.add('start with 100,000 rows', 'ms', name, server.startMs);
      figures.add('resident memory then', 'MiB', name, server.mebibytes);
      const wires = await Wire.many(server.address, 10);
      const asking = request('monitor_cond', ['Bench', 0, { Row: {} }]) + request('echo', ['the end']);
      let replies;
      const wait = await longestWait(server, async () => {
        const started = performance.now();
        replies = await Promise.all(wires.map((wire) => wire.exchange(asking, '"the end"')));
        figures.add('10 clients ask for 100,000 rows at once', 'ms', name, performance.now() - started);
      });
      for (const wire of wires) wire.socket.destroy();
      if (replies.some((chunks) => occurrences(Buffer.concat(chunks), '"initial"') !== ROWS))
        throw new Error(`${name} has left rows out`);
      figures.add('a small commit’s worst wait meanwhile', 'ms', name, wait);
      figures.add(
        'a small commit’s worst wait during compaction',
        'ms',
        name,
        await longestWait(server, () => server.appctl('ovsdb-server/compact')),
      );
      await server.stop('SIGKILL');
    }
  }
  yield* figures.results.values();
}

/** Ours alone, by the row. */
async function* scaling(sandbox, rounds) {
  await writeDatabase(sandbox.path('huge'), 10 * ROWS);
  const figures = new Figures();
  for (let round = 0; round < rounds; round++) {
    for (const [name, file, rows] of [
      [OURS, 'huge', 10 * ROWS],
      ['100,000 rows', 'large', ROWS],
    ]) {
      const server = await start(sandbox, OURS, file);
      const time = async (work, action) => {
        const started = performance.now();
        await action();
        figures.add(`1,000,000 rows: ${work}, by the row`, 'µs', name, (1000 * (performance.now() - started)) / rows);
      };
      figures.add('1,000,000 rows: start, by the row', 'µs', name, (1000 * server.startMs) / rows);
      figures.add('1,000,000 rows: resident memory, by the row', 'bytes', name, (server.mebibytes * 2 ** 20) / rows);
      await time('all to one client', () =>
        server.wire.exchange(transact({ op: 'select', where: [] }) + request('echo', ['the end']), '"the end"'),
      );
      await time('compaction', () => server.appctl('ovsdb-server/compact'));
      await server.stop('SIGKILL');
    }
  }
  yield* figures.results.values();
}

/** @param {import('../main.js').Context} context */
export async function* ovsdb({ heap, rounds, full }) {
  const sandbox = new Sandbox();
  try {
    const version = await sandbox.run(THEIRS, '--version').catch(() => {
      throw new Error('This suite needs ovsdb-server, which is in Debian’s openvswitch-common');
    });
    console.error(version.trim());
    await writeDatabase(sandbox.path('small'), 1000);
    await writeDatabase(sandbox.path('large'), ROWS);
    yield* requests(sandbox, heap, rounds);
    yield* monitors(sandbox, rounds);
    yield* wholeDatabase(sandbox, full ? 3 : 1);
    yield* scaling(sandbox, full ? 3 : 1);
  } finally {
    await sandbox.close();
  }
}
