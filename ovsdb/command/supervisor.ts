// `--detach` and `--monitor`. Node cannot fork, so each option runs the same command line again in a child process. The
// parent passes a `LaunchInfo` in an environment variable, and the child sends `Report`s back over an IPC channel.
//
// With both options there are three processes: the original, which exits once the server is ready; the detached
// supervisor; and the server.

import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import process from 'node:process';
import { setTimeout as sleep } from 'node:timers/promises';

/** What a child process is told by its parent. It is empty in the process that the user started. */
export interface LaunchInfo {
  /** `--detach` has been carried out, so this process must not detach again, and has no console. */
  isDetached?: boolean;
  /** The parent is the supervisor that `--monitor` asks for, so this process is the server. */
  isMonitored?: boolean;
  /** The folder in which the user gave the command. Each server starts there, so that relative paths mean the same. */
  folder?: string;
  /** After a crash, the last `State` (see daemon.ts) that the previous server reported. */
  state?: unknown;
  /** After a crash, the previous server's process id and what ended it. */
  crash?: { pid: number | undefined; cause: string };
}

/** A message from a child to its parent: a line for the console, the news that the server is ready, or its `State`. */
export type Report = { line: string } | { isReady: true } | { state: unknown };

const LAUNCH_INFO_VARIABLE = 'CUCKOO_OVSDB_LINEAGE';
/** The exit code of a server after an uncaught exception. The supervisor treats it as a crash. */
export const CRASH_CODE = 70;
/** The signals that count as a crash. After any other, including SIGKILL, the server is not restarted. */
const CRASH_SIGNALS = [
  'SIGABRT',
  'SIGALRM',
  'SIGBUS',
  'SIGFPE',
  'SIGILL',
  'SIGPIPE',
  'SIGSEGV',
  'SIGTRAP',
  'SIGXCPU',
  'SIGXFSZ',
];
/** The least time between two restarts. The first restart is immediate. */
const RESTART_MS = 10_000;

export const STOP_SIGNALS = ['SIGTERM', 'SIGINT', 'SIGHUP'] as const;

/** Reads this process's `LaunchInfo`, and deletes the variable so that the command of `--run` does not inherit it. */
export function takeLaunchInfo(): LaunchInfo {
  const text = process.env[LAUNCH_INFO_VARIABLE];
  delete process.env[LAUNCH_INFO_VARIABLE];
  return text && process.send ? JSON.parse(text) : {};
}

/**
 * Sends a message to the parent process. Resolves once it has been sent or has failed, or at once if there is no parent
 * to tell, as is usual after `--detach` has returned.
 */
export function report(message: Report): Promise<unknown> {
  return new Promise((resolve) => (process.connected && process.send ? process.send(message, resolve) : resolve(null)));
}

/** Runs this process's command line in a child process, in the background if `detaches` is true. */
function spawnSelf(launchInfo: LaunchInfo, detaches: boolean): ChildProcess {
  const stdio = detaches ? 'ignore' : 'inherit';
  return spawn(process.execPath, [...process.execArgv, ...process.argv.slice(1)], {
    cwd: launchInfo.folder,
    detached: detaches,
    stdio: [stdio, stdio, stdio, 'ipc'],
    env: { ...process.env, [LAUNCH_INFO_VARIABLE]: JSON.stringify(launchInfo) },
  });
}

/**
 * Starts the command in the background, and prints its console lines until the server is ready. Resolves with the exit
 * code for this process: 0 once the server is ready, and another if it exits first. Rejects if a signal ends it first.
 */
export function detach(): Promise<number> {
  const child = spawnSelf({ isDetached: true }, true);
  let isReady = false;
  return new Promise((resolve, reject) => {
    child.on('error', reject);
    child.on('message', (message: Report) => {
      if ('line' in message && !isReady) process.stderr.write(`${message.line}\n`);
      isReady ||= 'isReady' in message;
      if (isReady) resolve(0);
    });
    child.on('close', (code, signal) =>
      signal ? reject(new Error(`the server was ended by ${signal}`)) : resolve(code || 1),
    );
  });
}

/**
 * Runs the server in a child process, and restarts it after each crash. Resolves with the exit code for this process
 * once a server ends in any other way, or if the first server ends before it is ready. Stop signals are passed on to
 * the server. If `leavesFolder` is true, this process moves to `/` once the server is ready.
 */
export async function monitor({ isDetached }: LaunchInfo, leavesFolder: boolean): Promise<number> {
  const launchInfo: LaunchInfo = { isDetached, isMonitored: true, folder: process.cwd() };
  const stop = new AbortController();
  let child: ChildProcess;
  let hasServed = false;
  for (const signal of STOP_SIGNALS) {
    process.on(signal, () => {
      stop.abort();
      child.kill(signal);
    });
  }
  for (let restartedAt = Number.NEGATIVE_INFINITY; ; restartedAt = performance.now()) {
    child = spawnSelf(launchInfo, false).on('message', (message: Report) => {
      if ('state' in message) launchInfo.state = message.state;
      else void report(message);
      hasServed ||= 'isReady' in message;
      if (hasServed && leavesFolder) process.chdir('/');
    });
    const [code, signal] = await once(child, 'close');
    if (!hasServed || (code !== CRASH_CODE && !CRASH_SIGNALS.includes(signal))) return code ?? 1;
    launchInfo.crash = { pid: child.pid, cause: signal ?? 'an internal error' };
    const wait = Math.max(0, restartedAt + RESTART_MS - performance.now());
    await sleep(wait, undefined, { signal: stop.signal }).catch((error) => {
      if (!stop.signal.aborted) throw error;
    });
    if (stop.signal.aborted) return 0;
  }
}
