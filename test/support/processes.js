// Folders and processes that last as long as a test.

import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { Client } from './ovsdb-client.js';

export const OURS = [process.execPath, fileURLToPath(new URL('../../dist/ovsdb/command/main.js', import.meta.url))];
export const THEIRS = ['ovsdb-server'];

/** Tries `look` until it gives something, which it returns. */
export async function until(look, milliseconds = 60_000) {
  for (const deadline = Date.now() + milliseconds; ; await sleep(10)) {
    const found = await look();
    if (found) return found;
    if (Date.now() > deadline) throw new Error(`This did not come true: ${look}`);
  }
}

/** A temporary folder, in which Open vSwitch's programs and ours keep all their files. */
export class Sandbox {
  folder = mkdtempSync(join(tmpdir(), 'ovsdb-'));
  #children = new Set();

  env = {
    ...process.env,
    PATH: `${process.env.PATH}:/usr/sbin`,
    OVS_SYSLOG_METHOD: 'null',
    ...Object.fromEntries(
      ['OVS', 'OVN'].flatMap((suite) =>
        ['RUN', 'LOG', 'DB', 'SYSCONF'].map((kind) => [`${suite}_${kind}DIR`, this.folder]),
      ),
    ),
  };

  path = (name) => join(this.folder, name);

  /** A process, with `output` so far, and `ended`: a promise of its exit code or signal. */
  start([program, ...args], env = {}) {
    const child = spawn(program, args, {
      cwd: this.folder,
      env: { ...this.env, ...env },
      stdio: ['ignore', 'pipe', 'pipe'],
    });
    child.output = '';
    for (const stream of [child.stdout, child.stderr]) {
      stream.setEncoding('utf8').on('data', (text) => {
        child.output += text;
      });
    }
    this.#children.add(child);
    child.ended = once(child, 'close').then(([code, signal]) => {
      this.#children.delete(child);
      return code ?? signal;
    });
    child.stop = (signal = 'SIGTERM') => {
      child.kill(signal);
      return child.ended;
    };
    return child;
  }

  /** `{ code, stdout, stderr }`. */
  try([program, ...args], input = '', env = {}) {
    return new Promise((resolve, reject) => {
      const options = { cwd: this.folder, env: { ...this.env, ...env }, maxBuffer: 2 ** 30, timeout: 100_000 };
      const child = execFile(program, args, options, (error, stdout, stderr) => {
        if (typeof error?.code === 'string') reject(error);
        else resolve({ code: error ? (error.code ?? error.signal) : 0, stdout, stderr });
      });
      child.stdin.on('error', () => {}).end(input);
    });
  }

  /** What it prints. It must succeed. */
  async run(...command) {
    const { code, stdout, stderr } = await this.try(command.flat());
    if (code !== 0) throw new Error(`${command.flat().join(' ').slice(0, 500)} ended with ${code}: ${stderr}`);
    return stdout;
  }

  /** Starts a server with the sockets NAME.sock and NAME.ctl, and waits until it answers. */
  async serve(command, name, args, env) {
    const [address, control] = [`unix:${this.path(`${name}.sock`)}`, this.path(`${name}.ctl`)];
    const server = this.start([...command, `--remote=p${address}`, `--unixctl=${control}`, ...args], env);
    const connect = (to = address) => Client.connect(to);
    const reach = (to) =>
      until(() => {
        if (server.exitCode !== null || server.signalCode) throw new Error(`${name} has ended: ${server.output}`);
        return connect(to).catch(() => {});
      });
    const client = await reach(address);
    await (await reach(`unix:${control}`)).close();
    async function appctl(method, ...params) {
      const controller = await connect(`unix:${control}`);
      return controller.call(method, ...params).finally(() => controller.close());
    }
    return Object.assign(server, { address, control, connect, client, appctl });
  }

  async close() {
    await Promise.all(Array.from(this.#children, (child) => child.stop('SIGKILL')));
    rmSync(this.folder, { recursive: true, force: true });
  }
}
