// `--detach` and `--monitor`. Node cannot fork, so each starts the command again, and hears from it by messages.

import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import process from 'node:process';
import { setTimeout as sleep } from 'node:timers/promises';

/** What a process is told by the one that has started it. */
export interface LaunchInfo {
  isDetached?: boolean;
  isMonitored?: boolean;
  /** The folder in which the command was given. */
  folder?: string;
  /** What the last server's commands had changed, when it crashed. */
  state?: unknown;
  crash?: { pid: number | undefined; cause: string };
}

/** What it tells that one: a line for the console, that it serves, or its state. */
export type Report = { line: string } | { isReady: true } | { state: unknown };

const VARIABLE = 'CUCKOO_OVSDB_LINEAGE';
/** With which a server ends after an exception that nothing has caught. */
export const CRASH_CODE = 70;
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
const RESTART_MS = 10_000;

export const STOP_SIGNALS = ['SIGTERM', 'SIGINT', 'SIGHUP'] as const;

/** It is for this process alone, not for what `--run` starts. */
export function takeLaunchInfo(): LaunchInfo {
  const text = process.env[VARIABLE];
  delete process.env[VARIABLE];
  return text && process.send ? JSON.parse(text) : {};
}

/** Resolves once it has gone, or cannot go. */
export function report(message: Report): Promise<unknown> {
  return new Promise((resolve) => (process.connected && process.send ? process.send(message, resolve) : resolve(null)));
}

function startAgain(launchInfo: LaunchInfo, detaches: boolean): ChildProcess {
  const stdio = detaches ? 'ignore' : 'inherit';
  return spawn(process.execPath, [...process.execArgv, ...process.argv.slice(1)], {
    cwd: launchInfo.folder,
    detached: detaches,
    stdio: [stdio, stdio, stdio, 'ipc'],
    env: { ...process.env, [VARIABLE]: JSON.stringify(launchInfo) },
  });
}

/** Returns the exit code, once the server listens or has failed to. */
export function detach(): Promise<number> {
  const child = startAgain({ isDetached: true }, true);
  return new Promise((resolve, reject) => {
    child.on('error', reject);
    child.on('message', (message: Report) => {
      if ('line' in message) process.stderr.write(`${message.line}\n`);
      if ('isReady' in message) resolve(0);
    });
    child.on('close', (code, signal) =>
      signal ? reject(new Error(`the server was ended by ${signal}`)) : resolve(code || 1),
    );
  });
}

/** Runs servers until one ends other than by a crash, and returns its exit code. */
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
    child = startAgain(launchInfo, false).on('message', (message: Report) => {
      if ('state' in message) launchInfo.state = message.state;
      else void report(message);
      hasServed ||= 'isReady' in message;
      if (hasServed && leavesFolder) process.chdir('/');
    });
    const [code, signal] = await once(child, 'close');
    if (!hasServed || (code !== CRASH_CODE && !CRASH_SIGNALS.includes(signal))) return code ?? 1;
    launchInfo.crash = { pid: child.pid, cause: signal ?? 'an internal error' };
    const wait = Math.max(0, restartedAt + RESTART_MS - performance.now());
    await sleep(wait, undefined, { signal: stop.signal }).catch(() => {});
    if (stop.signal.aborted) return 0;
  }
}
