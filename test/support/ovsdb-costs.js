// A server with a small JavaScript heap, to which the requests of ovsdb-shapes.js are sent while a bystander uses it.

import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { record } from './ovsdb-files.js';
import { ROWS, SCHEMA, SHAPES, SPARE } from './ovsdb-shapes.js';
import { OURS } from './processes.js';

const ROWS_MIB = 64;
/** How long one shape may take. Only a server that is stuck comes near it. */
const DEADLINE_MS = 60_000;
const ignore = () => {};

export class CappedServer {
  #server;
  #heapMib;

  /** `heapMib` is Node's `--max-old-space-size`. The server ends with the sandbox. */
  static async start(sandbox, heapMib) {
    for (const schema of [SCHEMA, SPARE]) writeFileSync(sandbox.path(schema.name), record(schema));
    const args = [`--max-memory=${ROWS_MIB}M`, '--threads=1', SCHEMA.name, SPARE.name];
    const capped = new CappedServer();
    const env = { NODE_OPTIONS: `--max-old-space-size=${heapMib}` };
    capped.#heapMib = heapMib;
    capped.#server = await sandbox.serve(OURS, 'capped', args, env);
    await capped.#server.client.call('set_db_change_aware', true);
    await capped.#restore(Object.keys(ROWS));
    return capped;
  }

  get log() {
    return this.#server.output;
  }

  connect() {
    return this.#server.connect();
  }

  /** The processor time so far, in steps of 10 ms. It needs Linux. */
  get #cpuMs() {
    const fields = readFileSync(`/proc/${this.#server.pid}/stat`, 'utf8').split(') ')[1].split(' ');
    return 10 * (Number(fields[11]) + Number(fields[12]));
  }

  /** The most resident memory so far. It needs Linux. */
  get peakMib() {
    return Math.round(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${this.#server.pid}/status`, 'utf8'))[1] / 1024);
  }

  /** Resolves once the server has finished the work that earlier clients have left behind. */
  async idle() {
    for (let before = -1, waited = 0; before !== this.#cpuMs; waited += 50) {
      assert(waited < DEADLINE_MS, 'the server is still busy although its clients have gone');
      before = this.#cpuMs;
      await sleep(50);
    }
  }

  /**
   * Gives the tables their first rows again. The old ones go in a hundred parts, so that no transaction is too large.
   */
  async #restore(tables) {
    const transact = (...operations) => this.#server.client.call('transact', 'D', ...operations);
    for (const table of tables) {
      const [{ rows }] = await transact({ op: 'select', table, where: [], columns: ['_uuid'] });
      const deletes = rows.map(({ _uuid }) => ({ op: 'delete', table, where: [['_uuid', '==', _uuid]] }));
      const step = Math.ceil(deletes.length / 100);
      const inserts = Array.from({ length: ROWS[table] }, (_, n) => ({ op: 'insert', table, row: { n } }));
      const results = await Promise.all([
        ...Array.from({ length: step && 100 }, (_, n) => transact(...deletes.slice(n * step, (n + 1) * step))),
        transact(...inserts),
      ]);
      assert.equal(
        results.flat().find((result) => result?.error),
        undefined,
      );
    }
  }

  /** Sends the text, and resolves to whether the server has answered all of it rather than dropped the client. */
  async #send(client, text, reads) {
    await client.call('set_db_change_aware', true);
    if (!reads) client.socket.pause();
    const written = new Promise((resolve) => client.socket.write(text, resolve));
    // The server may rightly stop reading from a client that does not read, so the write may never end.
    if (!reads) return Promise.race([written, sleep(200)]).then(() => false);
    client.socket.end('{"id":"end","method":"list_dbs","params":[]}');
    const end = client.replyTo('end').then(Boolean, () => false);
    await client.closed;
    return end;
  }

  /**
   * Sends a shape from each of `clients` new connections at once. Throws unless the server lives, stays within its
   * memory and keeps answering the bystander. Returns how many clients got all their answers, the server's processor
   * time, and the bystander's longest wait.
   */
  async try(name, bytes, { clients = 1, reads = true } = {}) {
    const text = SHAPES[name](bytes);
    const bystander = this.#server.client;
    const crowd = await Promise.all(Array.from({ length: clients }, () => this.connect()));
    const deadline = setTimeout(() => this.#server.kill('SIGKILL'), DEADLINE_MS);
    try {
      const start = this.#cpuMs;
      let [outcomes, waitMs] = [undefined, 0];
      const sending = Promise.all(crowd.map((client) => this.#send(client, text, reads))).then((all) => {
        outcomes = all;
      });
      sending.catch(ignore);
      while (!outcomes) {
        const asked = performance.now();
        assert.deepEqual(await bystander.call('echo', name), [name]);
        waitMs = Math.max(waitMs, Math.round(performance.now() - asked));
        await Promise.race([sending, sleep(20)]);
      }
      const cpuMs = this.#cpuMs - start;
      await Promise.all(crowd.map((client) => client.close()));
      if (/"op":"(insert|update|mutate|delete)"/.test(text)) await this.#restore(['One', 'Few']);
      if (text.includes('"convert"')) await bystander.call('convert', 'Spare', SPARE);
      // The read worker has a JavaScript heap of its own, and buffers and the runtime itself are outside both.
      assert(this.peakMib < 2 * this.#heapMib + ROWS_MIB + 320, `${this.peakMib} MiB were resident`);
      return { answered: outcomes.filter(Boolean).length, cpuMs, waitMs };
    } catch (cause) {
      const log = /FATAL.*/.exec(this.log)?.[0] ?? this.log.slice(-500);
      throw new Error(`${name}, ${bytes} bytes, ${clients} clients, reading ${reads}: ${cause.message}\n${log}`, {
        cause,
      });
    } finally {
      clearTimeout(deadline);
    }
  }
}
