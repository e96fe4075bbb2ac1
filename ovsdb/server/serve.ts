/// <reference lib="esnext.disposable" preserve="true" />

// `serveOvsdb`.

import { availableParallelism } from 'node:os';
import type { SharedHeap } from '../../bindings/entrypoints/api.js';
import { expect, expectHeap, expectOptions } from '../embedded/arguments.js';
import { hosts, type OpenDatabase } from '../embedded/host.js';
import { expectThreads } from './open.js';
import { Server } from './server.js';
import { type Listener, listen } from './sockets.js';
import { badRemote, parseTarget } from './target.js';

export interface ServerOptions {
  /** What `openDatabase` has returned on this thread. */
  databases: readonly OpenDatabase[];
  /** Such as `punix:db.sock` and `ptcp:6640:127.0.0.1`. */
  remotes: readonly string[];
  /** Whether to refuse all that would change a database, and locks. */
  readOnly?: boolean;
  /** At most so many workers for long reads. By default one less than the cores, from 1 to 4; with 0, none. */
  threads?: number;
}

export interface OvsdbServer extends AsyncDisposable {
  /** What a client would connect to, for each socket that it listens on: `unix:PATH` or `tcp:IP:PORT`. */
  readonly addresses: string[];
  /** Stops listening, sends the replies that are due, and ends all connections. The databases stay open. */
  close(): Promise<void>;
}

export const defaultThreads = (): number => Math.min(4, Math.max(1, availableParallelism() - 1));

/** Serves databases by RFC 7047's protocol, and resolves once it listens. */
export async function serveOvsdb(heap: SharedHeap, options: ServerOptions): Promise<OvsdbServer> {
  expectHeap('serveOvsdb', heap);
  expectOptions('serveOvsdb', options, ['databases', 'remotes', 'readOnly', 'threads']);
  const { databases, remotes, readOnly = false, threads = defaultThreads() } = options;
  expect(Array.isArray(databases), 'serveOvsdb: the databases', 'an array', databases);
  expect(Array.isArray(remotes), 'serveOvsdb: the remotes', 'an array', remotes);
  expect(typeof readOnly === 'boolean', 'serveOvsdb: readOnly', 'a boolean', readOnly);
  expectThreads('serveOvsdb', threads);
  const served = databases.map((database) => {
    const host = hosts.get(database);
    const isFit = host?.engine.contents.catalog.heap === heap && !host.engine.isClosed;
    expect(isFit, 'serveOvsdb: a database', 'open, from openDatabase on this thread and this heap', database);
    return host;
  });
  const server = await Server.start(heap, threads);
  server.isReadOnly = readOnly;
  const listeners: Listener[] = [];
  const addresses: string[] = [];
  let closing: Promise<void> | undefined;
  function close(): Promise<void> {
    for (const listener of listeners.splice(0)) listener.close();
    closing ??= server.close();
    return closing;
  }
  try {
    for (const host of served) await server.add(host);
    for (const text of remotes) {
      const target = parseTarget(text, '.');
      if (!target.isPassive || target.transport === 'ssl') throw badRemote(text, 'is not punix: or ptcp:');
      const listener = await listen(target, (socket) => server.accept(socket, { target: text, isReadOnly: false }));
      listeners.push(listener);
      addresses.push(target.transport === 'unix' ? `unix:${target.path}` : `tcp:${target.host}:${listener.port}`);
    }
  } catch (error) {
    await close();
    throw error;
  }
  return { addresses, close, [Symbol.asyncDispose]: close };
}
