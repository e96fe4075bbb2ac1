// The clients of one southbound database, and the changes that the benchmark makes while they watch.

import { times } from '../ovsdb/data.js';
import { timed } from '../ovsdb/figures.js';
import { checkRows } from './check.js';
import { Controller } from './controller.js';
import { GUESTS, guestOf, SOUTHBOUND } from './network.js';

/**
 * Every tenth client is slow: it reads 10 KB a second, or pauses for 5 seconds at a time. At these rates it is still
 * behind when the ports have come and gone, with either server.
 */
const PACES = [
  { bytes: 2 ** 12, pauseMs: 400 },
  { bytes: 2 ** 16, pauseMs: 5000 },
];
/** So many guests are there between changes, and at the end. */
const STAYING = GUESTS / 2;
/** The `nb_cfg` of the last commit, which is in no other message. */
const LAST_COMMIT = 987_654_321_987;

export class Deployment {
  #compiled;
  #source;
  /** @type {Controller[]} */
  #clients;
  /** Rejects when any client loses its connection. */
  #lost;
  /** Resolves when the slow clients have their first contents. */
  #slowContents;
  #visits = 0;
  #present = [];

  /**
   * @param {import('./compile.js').Compiled} compiled
   * @param {import('../ovsdb/servers.js').Server} source The server that has the database, and takes ovn-northd's
   * commits.
   * @param {number} count The number of clients.
   */
  constructor(compiled, source, count) {
    this.#compiled = compiled;
    this.#source = source;
    const hosts = times(GUESTS, (number) => guestOf(compiled.size, number).chassis);
    this.#clients = times(count, (number) => {
      const isHost = hosts.includes(number);
      const pace = number % 10 === 1 && !isHost ? PACES[Math.floor(number / 10) % PACES.length] : undefined;
      const keepsMessages = isHost || number === count - 1 || (pace !== undefined && number < 40);
      return new Controller(compiled, number, { pace, keepsMessages });
    });
    this.fast = this.#clients.filter(({ pace }) => !pace);
  }

  /**
   * Connects the clients, and returns the milliseconds from their all asking until the fast ones have their contents.
   */
  async connect(/** @type {string} */ address) {
    for (const client of this.#clients) await client.connect(address);
    this.#lost = Promise.race(this.#clients.map(({ connection }) => connection.lost));
    return timed(() => {
      const contents = this.#clients.map((client) => client.monitor());
      this.#slowContents = Promise.all(contents);
      const fastContents = Promise.all(this.fast.map(({ number }) => contents[number]));
      return Promise.race([fastContents, this.#slowContents, this.#lost]);
    });
  }

  /** The milliseconds from calling `commit` until each of the clients has an update with the text `mark`. */
  async #reach(commit, mark, clients = this.fast) {
    const heard = Promise.all(clients.map((client) => client.hears(mark)));
    const started = performance.now();
    const [ms] = await Promise.race([
      Promise.all([heard.then(() => performance.now() - started), commit()]),
      this.#lost,
    ]);
    return ms;
  }

  /**
   * Adds a guest to the northbound database and removes it again. Returns the time that each change took to arrive.
   * @param {Awaited<ReturnType<typeof import('./northd.js').startNorthd>>} northd
   */
  async visitThroughNorthd(northd, /** @type {number} */ number) {
    const guest = guestOf(this.#compiled.size, number);
    const samples = [];
    for (const operations of [guest.comes, guest.goes]) {
      samples.push(await this.#reach(() => northd.transact(operations), guest.mark));
      await northd.idle();
    }
    return samples;
  }

  /** The next guest, with its recorded transactions. Each visit has a new name and new UUIDs, as a real port has. */
  #nextGuest() {
    const visit = this.#visits++;
    const guest = guestOf(this.#compiled.size, visit % GUESTS);
    const recorded = this.#compiled.guests[visit % GUESTS];
    const name = `${guest.name}-${visit}`;
    let text = JSON.stringify(recorded).replaceAll(guest.name, name);
    for (const { uuid } of recorded.comes)
      if (uuid) text = text.replaceAll(uuid, visit.toString(16).padStart(8, '0') + uuid.slice(8));
    const { comes, goes } = JSON.parse(text);
    return { ...guest, name, comes, goes, binding: ['uuid', comes.find(({ table }) => table === 'Port_Binding').uuid] };
  }

  /**
   * Has `count` guests come, and earlier ones go, by replaying ovn-northd's transactions while it is not running.
   * Returns the milliseconds that each arrival and departure took to reach the clients, and that each binding took.
   */
  async churn(/** @type {number} */ count) {
    const { connection } = this.#source;
    // The transactions assert that their sender holds this lock.
    if (this.#visits === 0) await connection.call('steal', 'ovn_northd');
    const replay = (operations, { mark }) =>
      this.#reach(connection.prepare('transact', [SOUTHBOUND, ...operations]), mark);
    const samples = { comes: [], binds: [], goes: [] };
    for (let n = 0; n < count; n++) {
      const guest = this.#nextGuest();
      samples.comes.push(await replay(guest.comes, guest));
      samples.binds.push(await timed(() => this.#clients[guest.chassis].bind(guest)));
      if (this.#present.push(guest) <= STAYING) continue;
      const leaving = this.#present.shift();
      await this.#clients[leaving.chassis].release(leaving);
      samples.goes.push(await replay(leaving.goes, leaving));
    }
    return samples;
  }

  /** Lets the slow clients read at full speed, and waits until every client has every commit. */
  async catchUp() {
    for (const { connection } of this.#clients) connection.hurry();
    await this.#slowContents;
    const update = { op: 'update', table: 'SB_Global', where: [], row: { nb_cfg: LAST_COMMIT } };
    await this.#reach(
      () => this.#source.connection.call('transact', SOUTHBOUND, update),
      `${LAST_COMMIT}`,
      this.#clients,
    );
  }

  /** After `catchUp`, checks the rows of the clients that keep their messages, and returns a digest of those rows. */
  check() {
    const sample = this.#clients.filter(({ messages }) => messages);
    return checkRows(this.#source.connection, this.#compiled.schema, sample);
  }
}
