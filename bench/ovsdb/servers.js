// Starts either server for a benchmark, and reads its use of memory and processor time from Linux's /proc.

import { copyFileSync, readFileSync } from 'node:fs';
import { OURS as CUCKOO_OVSDB, Sandbox, THEIRS } from '../../test/support/processes.js';
import { OURS } from '../measure.js';
import { Connection } from './connection.js';
import { PEER } from './figures.js';

const COMMANDS = { [OURS]: CUCKOO_OVSDB, [PEER]: THEIRS };
/** Linux reports processor time in hundredths of a second. */
const MS_PER_TICK = 10;

const proc = (pid, file) => readFileSync(`/proc/${pid}/${file}`, 'utf8');

/** The user and system time of a process, including that of threads that have ended. @param {number} pid */
export function cpuMs(pid) {
  const [user, system] = proc(pid, 'stat').split(') ')[1].split(' ').slice(11, 13);
  return (Number(user) + Number(system)) * MS_PER_TICK;
}

/**
 * Starts the server that `name` stands for, with the sockets LABEL.sock and LABEL.ctl.
 * @param {Sandbox} sandbox @param {string} name @param {string} label @param {string} database Its argument.
 */
export async function serve(sandbox, name, label, database) {
  const startedAt = performance.now();
  const server = await sandbox.serve(COMMANDS[name], label, [database, '-vconsole:err']);
  const mebibytes = (field) => Number(new RegExp(`${field}:\\s*(\\d+)`).exec(proc(server.pid, 'status'))[1]) / 1024;
  return Object.assign(server, {
    startedAt,
    connection: await Connection.open(server.address),
    residentMiB: () => mebibytes('VmRSS'),
    peakMiB: () => mebibytes('VmHWM'),
    cpuMs: () => cpuMs(server.pid),
  });
}

/** @typedef {Awaited<ReturnType<typeof serve>>} Server */

/** Like `serve`, on a new copy of a database file. */
export function serveCopy(sandbox, name, label, file) {
  copyFileSync(file, sandbox.path(`${label}.db`));
  return serve(sandbox, name, label, `${label}.db`);
}

/**
 * Calls `use` with a new sandbox, and then ends every process in it.
 * @template T @param {(sandbox: Sandbox) => Promise<T>} use
 */
export async function inSandbox(use) {
  const sandbox = new Sandbox();
  try {
    return await use(sandbox);
  } finally {
    await sandbox.close();
  }
}

/** The servers' names in the order in which they run. Each goes first in every other round. */
export function turns(/** @type {import('../main.js').Context} */ { servers, serverRounds }) {
  return Array.from({ length: serverRounds }, (_, round) => (round % 2 ? servers.toReversed() : servers)).flat();
}

/** Prints the version of ovsdb-server, or throws if it is not installed. */
export async function announcePeer() {
  const version = await inSandbox((sandbox) => sandbox.run(THEIRS, '--version')).catch((cause) => {
    throw new Error('This suite needs ovsdb-server, which is in Debian’s openvswitch-common', { cause });
  });
  console.error(version.trim());
}
