// Members of Debian's etcd on loopback, with its default settings.

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:net';
import unpack, { debian } from './debian.js';
import { OURS, until } from './processes.js';

/** Below the range from which the system picks ports for outgoing connections, which could take one that is idle. */
export async function freePorts(count) {
  const ports = new Set();
  while (ports.size < count) {
    const port = 20_000 + Math.floor(Math.random() * 12_000);
    const server = createServer().listen(port, '127.0.0.1');
    if (await once(server, 'listening').catch(() => {})) ports.add(port);
    await new Promise((resolve) => server.close(resolve));
  }
  return [...ports];
}

/** Text that does not compress, made of that many random bytes. */
export const noise = (length) => Buffer.from(crypto.getRandomValues(new Uint8Array(length))).toString('base64');

export class Members {
  processes = [];

  /** `flags` are for etcd, and `login` for etcdctl. With TLS, `scheme` is https. */
  static async start(sandbox, count, { scheme = 'http', flags = [], login = [] } = {}) {
    unpack();
    const ports = await freePorts(2 * count);
    const members = Object.assign(new Members(), { sandbox, scheme, flags, login });
    members.addresses = ports.slice(0, count).map((port) => `127.0.0.1:${port}`);
    members.peers = ports.slice(count).map((port) => `http://127.0.0.1:${port}`);
    for (let n = 0; n < count; n++) members.start(n);
    await members.healthy();
    return members;
  }

  start(n) {
    const [client, peer] = [`${this.scheme}://${this.addresses[n]}`, this.peers[n]];
    this.processes[n] = this.sandbox.start([
      debian('bin/etcd'),
      `--name=m${n}`,
      `--data-dir=m${n}`,
      `--listen-client-urls=${client}`,
      `--advertise-client-urls=${client}`,
      `--listen-peer-urls=${peer}`,
      `--initial-advertise-peer-urls=${peer}`,
      `--initial-cluster=${this.peers.map((url, n) => `m${n}=${url}`)}`,
      '--logger=zap',
      '--log-level=error',
      ...this.flags,
    ]);
  }

  #ctl(args) {
    return [
      debian('bin/etcdctl'),
      `--endpoints=${this.addresses.map((address) => `${this.scheme}://${address}`)}`,
      ...this.login,
      ...args,
    ];
  }

  ctl = (...args) => this.sandbox.run(this.#ctl(args));
  healthy = () =>
    until(async () => (await this.sandbox.try(this.#ctl(['--command-timeout=1s', 'get', 'x']))).code === 0);
  put = async (key, value) => assert.equal((await this.sandbox.try(this.#ctl(['put', key]), value)).code, 0);
  keys = async (prefix) => (await this.ctl('get', '--prefix', '--keys-only', prefix)).split('\n').filter(Boolean);
  address = (name) => `etcd:${name}:${this.addresses}`;

  /** Kills all members, runs `meanwhile`, and starts them again. */
  async restart(meanwhile) {
    await Promise.all(this.processes.map((member) => member.stop('SIGKILL')));
    await meanwhile();
    for (const n of this.processes.keys()) this.start(n);
    await this.healthy();
  }

  async setPassword(user, password) {
    const { code } = await this.sandbox.try(
      this.#ctl(['user', 'passwd', user, '--interactive=false']),
      `${password}\n`,
    );
    assert.equal(code, 0);
  }

  /** The first member's status, as etcd's JSON gateway gives it. Like `raiseSpaceAlarm`, it needs no TLS or login. */
  status = () => this.#post('maintenance/status', {});

  /** Puts etcd into the state that it has at its quota, until `etcdctl alarm disarm`. */
  async raiseSpaceAlarm() {
    const memberID = (await this.status()).header.member_id;
    await this.#post('maintenance/alarm', { action: 'ACTIVATE', alarm: 'NOSPACE', memberID });
  }

  async #post(path, body) {
    const request = { method: 'POST', body: JSON.stringify(body), headers: { connection: 'close' } };
    const response = await fetch(`http://${this.addresses[0]}/v3/${path}`, request);
    assert(response.ok, `${path} has failed with ${response.status}`);
    return response.json();
  }

  /** Starts our server with that number on the database. */
  serve(n, name, ...args) {
    return this.sandbox.serve(OURS, `${name}${n}`, [this.address(name), ...args]);
  }
}

/** The database's row in `_Server`. */
export async function standing(client, name) {
  const where = [['name', '==', name]];
  const columns = ['model', 'connected', 'leader', 'cid', 'sid', 'index'];
  return (await client.call('transact', '_Server', { op: 'select', table: 'Database', where, columns }))[0].rows[0];
}
