// Writers and readers on three servers, while etcd's members and the servers are killed and paused, and etcd loses its
// quorum, its data or its room, or changes its password.

import assert from 'node:assert/strict';
import { renameSync, rmSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { Members, standing } from './etcd.js';
import { Sandbox, until } from './processes.js';

const PRIME = 1_000_003;
const [integer, string] = [{ type: 'integer' }, { type: 'string' }];
const SCHEMA = {
  name: 'Faults',
  tables: {
    Book: { maxRows: 1, columns: { ticket: integer, mix: integer, sum: integer } },
    // No index, so that a transaction that is applied twice shows.
    Entry: { columns: { id: integer, padding: string } },
    Claim: { indexes: [['name']], columns: { name: integer, id: integer } },
    // The long transaction scans this, so that its work does not depend on how far the writers have come.
    Spare: { columns: { id: integer } },
  },
};

/** It takes the next ticket, and stirs a number in a way that depends on the order of all before it. */
function operationsOf({ id, claim, padding }) {
  const mutations = [
    ['ticket', '+=', 1],
    ['sum', '+=', id],
    ['mix', '*=', 31],
    ['mix', '+=', id],
    ['mix', '%=', PRIME],
  ];
  return [
    { op: 'mutate', table: 'Book', where: [], mutations },
    { op: 'select', table: 'Book', where: [] },
    { op: 'insert', table: 'Entry', row: { id, padding: 'x'.repeat(padding) } },
    ...(claim === undefined ? [] : [{ op: 'insert', table: 'Claim', row: { name: claim, id } }]),
  ];
}

function check(history, [book, entries, claims]) {
  const present = new Set(entries.rows.map(({ id }) => id));
  assert.equal(present.size, entries.rows.length, 'a transaction was applied twice');
  assert.deepEqual([book.rows[0].ticket, book.rows[0].sum], [present.size, [...present].reduce((a, b) => a + b, 0)]);
  const owners = new Map(claims.rows.map(({ name, id }) => [name, id]));
  assert.equal(owners.size, claims.rows.length, 'a unique value was granted twice');
  for (const { id, claim, ticket, error } of history) {
    if (ticket) assert(present.has(id), `the acknowledged ${id} is lost`);
    if (error) assert(!present.has(id), `${id} has committed, and was answered with ${error}`);
    if (claim !== undefined) assert.equal(owners.get(claim) === id, present.has(id));
    if (error === 'constraint violation') assert(owners.has(claim));
    else assert([undefined, 'cluster error', 'canceled'].includes(error), error);
  }
  // The order of the tickets must explain all that was read, and respect what had ended before another began.
  const order = history.filter(({ ticket }) => ticket).sort((a, b) => a.ticket - b.ticket);
  let latestStart = 0;
  for (const [n, { id, ticket, mix, start, end }] of order.entries()) {
    const before = order[n - 1];
    assert.notEqual(ticket, before?.ticket);
    if (before?.ticket === ticket - 1) assert.equal(mix, (31 * before.mix + id) % PRIME);
    assert(end >= latestStart, `ticket ${ticket} ended before an earlier one began`);
    latestStart = Math.max(latestStart, start);
  }
  const count = (test) => history.filter(test).length;
  const unanswered = ({ ticket, error }) => !ticket && !error;
  return {
    acknowledged: order.length,
    refused: count(({ error }) => error),
    unanswered: count(unanswered),
    ofWhichCommitted: count((one) => unanswered(one) && present.has(one.id)),
  };
}

/** Each round has every kind of fault once, in a random order. */
export async function runFaults(rounds, random) {
  const sandbox = new Sandbox();
  let isDone = false;
  try {
    const members = await Members.start(sandbox, 3);
    writeFileSync(sandbox.path('schema'), JSON.stringify(SCHEMA));
    let password = 'first';
    for (const line of [`user add root:${password}`, 'user grant-role root root'])
      await members.ctl(...line.split(' '));
    writeFileSync(sandbox.path('password'), password);
    const flags = [
      '--create-from=schema',
      '--etcd-user=root',
      '--etcd-password-file=password',
      '--etcd-compaction-size=1M',
    ];
    const serve = (n) => members.serve(n, 'Faults', ...flags);
    const servers = await Promise.all([0, 1, 2].map(serve));
    const spares = Array(1000).fill({ op: 'insert', table: 'Spare', row: {} });
    await servers[0].client.call('transact', 'Faults', { op: 'insert', table: 'Book', row: {} }, ...spares);

    const history = [];
    const progress = [0, 0, 0];
    let lastTicket = 0;
    async function write(n) {
      for (let client; !isDone; await sleep(random(8))) {
        client = client?.socket.destroyed === false ? client : await servers[n].connect().catch(() => {});
        if (!client) continue;
        const id = history.length + 1;
        const one = {
          id,
          claim: random(3) ? undefined : (id >> 3) + random(4),
          padding: random(400) ? random(500) : 600_000,
          start: performance.now(),
        };
        history.push(one);
        const results = await client
          .call('transact', 'Faults', ...operationsOf(one))
          .catch(({ reply }) => reply && [{ error: reply }]);
        one.end = performance.now();
        one.error = results?.find((result) => result?.error)?.error;
        if (!results || one.error) continue;
        const { ticket, mix } = results[1].rows[0];
        Object.assign(one, { ticket, mix });
        progress[n]++;
        lastTicket = Math.max(lastTicket, ticket);
      }
    }
    const leaderReads = { count: 0, stale: 0 };
    /** A read is judged if its server has said that it leads, and has said nothing else by the next reply. */
    async function read(n) {
      const request = { Database: [{ columns: ['leader'], where: [['name', '==', 'Faults']] }] };
      const client = await servers[n].connect();
      await client.call('monitor_cond', '_Server', 0, request);
      for (; !isDone; await sleep(20)) {
        client.heard.length = 0;
        if (!(await standing(client, 'Faults')).leader) continue;
        const least = lastTicket;
        const [{ rows }] = await client.call('transact', 'Faults', { op: 'select', table: 'Book', where: [] });
        if (!(await standing(client, 'Faults')).leader || client.heard.length > 0) continue;
        leaderReads.count++;
        if (rows[0].ticket < least) leaderReads.stale++;
      }
    }
    async function readAgainAndAgain(n) {
      // A server that has been killed refuses or drops the connection.
      while (!isDone)
        await read(n).catch((error) =>
          /closed|ECONNRE|ENOENT/.test(error.message) ? sleep(50) : Promise.reject(error),
        );
    }
    const writers = Promise.all([...[0, 0, 1, 1, 2, 2].map(write), ...[0, 1, 2].map(readAgainAndAgain)]);
    async function commitsGoOn(on = [0, 1, 2]) {
      const before = [...progress];
      await until(() => on.every((n) => progress[n] > before[n] + 10));
    }
    const look = (n) => standing(servers[n].client, 'Faults');
    const leaderAmong = async (some) =>
      (
        await until(
          async () => (await Promise.all(some.map(look))).flatMap(({ leader }, at) => (leader ? [[some[at]]] : []))[0],
        )
      )[0];
    const allDisconnect = () =>
      until(async () =>
        (await Promise.all([0, 1, 2].map(look))).every(({ connected, leader }) => !connected && !leader),
      );
    const others = (n) => [0, 1, 2].filter((other) => other !== n);

    const faults = {
      async killMember(n) {
        await members.processes[n].stop('SIGKILL');
        await commitsGoOn();
        members.start(n);
      },
      async pauseMember(n) {
        members.processes[n].kill('SIGSTOP');
        await commitsGoOn();
        members.processes[n].kill('SIGCONT');
      },
      async killServer(n) {
        await servers[n].stop('SIGKILL');
        await commitsGoOn(others(n));
        servers[n] = await serve(n);
      },
      async pauseLeader() {
        const n = await leaderAmong([0, 1, 2]);
        servers[n].kill('SIGSTOP');
        const next = await leaderAmong(others(n));
        await servers[next].appctl('ovsdb-server/compact');
        const first = look(n);
        const before = await look(next);
        servers[n].kill('SIGCONT');
        assert(!((await first).leader && before.leader && (await look(next)).leader), 'there were two leaders');
      },
      async takeQuorum(n) {
        await Promise.all(others(n).map((other) => members.processes[other].stop('SIGKILL')));
        await allDisconnect();
        const before = [...progress];
        await sleep(300);
        assert.deepEqual(progress, before, 'there was a commit without a quorum');
        for (const other of others(n)) members.start(other);
      },
      async freezeEtcd() {
        for (const member of members.processes) member.kill('SIGSTOP');
        await allDisconnect();
        for (const member of members.processes) member.kill('SIGCONT');
      },
      async fillEtcd() {
        const before = history.length;
        await members.raiseSpaceAlarm();
        await until(() => history.slice(before).filter(({ error }) => error === 'cluster error').length > 20);
        await members.ctl('alarm', 'disarm');
      },
      /** etcd starts empty, and gets a new database of the same name. Then its old data is found again. */
      async wipeEtcd() {
        const folders = [0, 1, 2].map((n) => sandbox.path(`m${n}`));
        await members.restart(() => folders.map((folder) => renameSync(folder, `${folder}.old`)));
        const stranger = await serve(3);
        await until(() => servers.every(({ output }) => output.includes("another cluster's")));
        await allDisconnect();
        await stranger.stop();
        await members.restart(() => {
          for (const folder of folders) {
            rmSync(folder, { recursive: true });
            renameSync(`${folder}.old`, folder);
          }
        });
      },
      async changePassword() {
        await members.ctl('auth', 'enable');
        members.login = [`--user=root:${password}`];
        await commitsGoOn();
        password += '!';
        writeFileSync(sandbox.path('password'), password);
        await members.setPassword('root', password);
        members.login = [`--user=root:${password}`];
        await commitsGoOn();
        await members.ctl('auth', 'disable');
        members.login = [];
      },
      async runLongTransaction(n) {
        const scan = { op: 'delete', table: 'Spare', where: [['id', '<', 0]] };
        const scans = Array(2000).fill(scan);
        const change = { op: 'insert', table: 'Spare', row: {} };
        const results = await servers[n].client.call('transact', 'Faults', ...scans, change);
        assert.equal(
          results.find((result) => result?.error),
          undefined,
        );
      },
    };
    for (let round = 0; round < rounds; round++) {
      for (const names = Object.keys(faults); names.length > 0; ) {
        await commitsGoOn();
        await faults[names.splice(random(names.length), 1)[0]](random(3));
        await members.healthy();
      }
    }
    await commitsGoOn();
    isDone = true;
    await writers;

    // A transaction that might write is judged on the latest rows.
    const all = Object.keys(SCHEMA.tables).map((table) => ({
      op: 'select',
      table,
      where: [],
      sort: ['_uuid'],
      columns: ['_uuid', ...Object.keys(SCHEMA.tables[table].columns)],
    }));
    servers.push(await serve(3));
    const contents = await Promise.all(
      servers.map(({ client }) => client.call('transact', 'Faults', ...all, { op: 'commit', durable: false })),
    );
    for (const other of contents) assert(JSON.stringify(other) === JSON.stringify(contents[0]), 'the servers differ');
    assert.equal(leaderReads.stale, 0, 'reads on the leader have missed acknowledged commits');
    return { ...check(history, contents[0]), leaderReads: leaderReads.count };
  } finally {
    isDone = true;
    await sandbox.close();
  }
}
