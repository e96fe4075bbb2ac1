// Writing a log line to the console, a file or syslog. Each thread writes its own lines, so a worker that never returns
// to its event loop can still log to the console or a file.

import type { Socket } from 'node:dgram';
import { HeapError } from '../errors/heap-error.js';
import { warn } from '../errors/warn.js';

/** Returns a Node module, if the runtime has it. Nothing is imported, so that this entry also loads in a browser. */
export const builtin = ((name: string) =>
  globalThis.process?.getBuiltinModule?.(name)) as NodeJS.Process['getBuiltinModule'];

export function requireBuiltin(name: string, purpose: string): void {
  if (!builtin(name))
    throw new HeapError('ERR_UNSUPPORTED', `This runtime has no ${name}, which ${purpose} needs. Use a sink.`);
}

export const isMainThread =
  builtin('node:worker_threads')?.isMainThread ?? !('DedicatedWorkerGlobalScope' in globalThis);

let host: string | undefined;

/** Returns the host's name, or "-". It is looked up only when a line needs it, because Deno asks for a permission. */
export function hostName(): string {
  try {
    host ??= builtin('node:os')?.hostname() ?? globalThis.location?.hostname ?? '-';
  } catch {
    // Each runtime refuses in its own way, and no failure to learn the name should lose the log line.
    host = '-';
  }
  return host;
}

const reported = new Set<string>();

/**
 * Warns of a destination's first failure only, until `reportAgain`. A broken log must neither crash the program nor
 * flood the console.
 */
export function reportOnce(what: string, error: unknown): void {
  if (reported.has(what)) return;
  reported.add(what);
  warn(`cannot log to ${what}`, error);
}

/** Notes that a destination works, so that its next failure is reported. */
export function reportAgain(what: string): void {
  reported.delete(what);
}

export function writeToConsole(line: string): void {
  let rest = line;
  // A Node worker's console goes through its own event loop and its parent's, either of which may be stuck. So a worker
  // writes straight to standard error.
  if (!isMainThread && builtin('node:fs')?.writeSync) {
    const bytes = new TextEncoder().encode(`${line}\n`);
    let written = 0;
    try {
      while (written < bytes.length) written += builtin('node:fs').writeSync(2, bytes, written);
      return;
    } catch {
      // Usually standard error is a full pipe. Whatever the error, the console gets the rest, since it can queue it.
      rest = new TextDecoder().decode(bytes.subarray(written, -1));
    }
  }
  console.error('%s', rest);
}

/**
 * Appends to the log file, and opens it afresh each time. So no thread keeps writing to a rotated file, and a thread
 * that is killed between lines leaks no descriptor.
 */
export function appendToFile(path: string, text: string): void {
  builtin('node:fs').appendFileSync(path, text, { mode: 0o640 });
}

/** A longer line is cut to this size before it is sent to syslog. */
const MAX_DATAGRAM_BYTES = 8192;
const sockets: Partial<Record<'udp4' | 'udp6', Socket>> = {};

export function sendToSyslog({ host, port }: { host: string; port: number }, line: string): void {
  const family = host.includes(':') ? 'udp6' : 'udp4';
  const what = `syslog at ${host}:${port}`;
  const report = (error: unknown): void => (error ? reportOnce(what, error) : reportAgain(what));
  sockets[family] ??= builtin('node:dgram').createSocket(family).on('error', report).unref();
  const bytes = new Uint8Array(MAX_DATAGRAM_BYTES);
  sockets[family].send(bytes.subarray(0, new TextEncoder().encodeInto(line, bytes).written), port, host, report);
}
