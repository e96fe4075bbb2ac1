// Writing a line. Each thread writes for itself, so a worker that never returns to its event loop is still heard.

import type { Socket } from 'node:dgram';
import { HeapError } from '../errors/heap-error.js';
import { warn } from '../errors/warn.js';

/** A Node module, where the runtime has it; not imported, so that this entry also loads in a browser. */
export const builtin = ((name: string) =>
  globalThis.process?.getBuiltinModule?.(name)) as NodeJS.Process['getBuiltinModule'];

export function requireBuiltin(name: string, purpose: string): void {
  if (!builtin(name))
    throw new HeapError('ERR_UNSUPPORTED', `This runtime has no ${name}, which ${purpose} needs. Use a sink.`);
}

export const isMainThread =
  builtin('node:worker_threads')?.isMainThread ?? !('DedicatedWorkerGlobalScope' in globalThis);

let host: string | undefined;

/** Asked for only when a pattern wants it, because Deno needs a permission for that. */
export function hostName(): string {
  try {
    host ??= builtin('node:os')?.hostname() ?? globalThis.location?.hostname ?? '-';
  } catch {
    host = '-';
  }
  return host;
}

const reported = new Set<string>();

/** A log that cannot be written must not take the program down, nor fill the console. */
export function reportOnce(what: string, error: unknown): void {
  if (reported.size < reported.add(what).size) warn(`cannot log to ${what}`, error);
}

export function writeToConsole(line: string): void {
  let rest = line;
  // A Node worker's console goes through its own event loop and its parent's.
  if (!isMainThread && builtin('node:fs')?.writeSync) {
    const bytes = new TextEncoder().encode(`${line}\n`);
    let written = 0;
    try {
      while (written < bytes.length) written += builtin('node:fs').writeSync(2, bytes, written);
      return;
    } catch {
      // The pipe is full, and the console has a queue.
      rest = new TextDecoder().decode(bytes.subarray(written, -1));
    }
  }
  console.error('%s', rest);
}

/** Opens the file for each line: no thread is left holding a rotated one, and a killed thread leaks no descriptor. */
export function appendToFile(path: string, text: string): void {
  builtin('node:fs').appendFileSync(path, text, { mode: 0o640 });
}

/** The most that every syslog receiver accepts, with room to spare. */
const MAX_DATAGRAM_BYTES = 8192;
const sockets: Partial<Record<'udp4' | 'udp6', Socket>> = {};

export function sendToSyslog({ host, port }: { host: string; port: number }, line: string): void {
  const family = host.includes(':') ? 'udp6' : 'udp4';
  const report = (error: unknown): unknown => error && reportOnce(`syslog at ${host}:${port}`, error);
  sockets[family] ??= builtin('node:dgram').createSocket(family).on('error', report).unref();
  const bytes = new Uint8Array(MAX_DATAGRAM_BYTES);
  sockets[family].send(bytes.subarray(0, new TextEncoder().encodeInto(line, bytes).written), port, host, report);
}
