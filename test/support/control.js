import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, rmSync } from 'node:fs';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { serveControl } from 'shared-cuckoo/control';
import { expect, onTestFinished, vi } from 'vitest';
import { newHeap } from './heaps.js';

/** A temporary folder that is the run directory for this test and the programs that it starts. */
export function useRunDirectory() {
  const folder = mkdtempSync(join(tmpdir(), 'ctl-'));
  vi.stubEnv('OVS_RUNDIR', folder);
  onTestFinished(() => {
    vi.unstubAllEnvs();
    rmSync(folder, { recursive: true, force: true });
  });
  return folder;
}

export async function serve(options = { name: 'app' }, heap = newHeap()) {
  const folder = useRunDirectory();
  const server = await serveControl(heap, options);
  onTestFinished(() => server.close());
  return { heap, server, folder };
}

export const execute = (command, args) =>
  new Promise((done) => {
    execFile(command, args, { maxBuffer: 2 ** 28 }, (error, stdout, stderr) =>
      done({ status: error?.code ?? 0, stdout, stderr }),
    );
  });

export const cuckooctl = (...args) => execute(process.execPath, [resolve('dist/bindings/cli/cuckooctl.js'), ...args]);

/** A raw client. `closed` gives all that it was sent. */
export async function dial(path) {
  const socket = connect(path).on('error', () => {});
  onTestFinished(() => socket.destroy());
  const chunks = [];
  socket.on('data', (chunk) => chunks.push(chunk));
  const closed = new Promise((done) => socket.on('close', () => done(Buffer.concat(chunks).toString())));
  await once(socket, 'connect');
  return { socket, closed };
}

export const request = (method, params = [], id = 0) => JSON.stringify({ method, params, id });

export async function exchange(path, bytes) {
  const { socket, closed } = await dial(path);
  socket.end(bytes);
  return closed;
}

/** Starts a program that makes `pidfile`, and ends it after the test. */
export async function startDaemon(command, args, pidfile) {
  const child = spawn(command, args, { stdio: ['ignore', 'ignore', 'pipe'] });
  const exited = once(child, 'exit');
  let stderr = '';
  child.stderr.on('data', (chunk) => {
    stderr += chunk;
  });
  onTestFinished(() => child.kill('SIGKILL') && exited);
  await Promise.race([exited, expect.poll(() => existsSync(pidfile), { timeout: 60_000 }).toBe(true)]);
  return { child, exited, stderr: () => stderr };
}
