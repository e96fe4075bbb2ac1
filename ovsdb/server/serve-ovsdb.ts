/// <reference lib="esnext.disposable" preserve="true" />

// `serveOvsdb`.

import { availableParallelism } from 'node:os';
import type { SharedHeap } from '../../bindings/entrypoints/api.js';
import { expect, expectHeap, expectOptions } from '../embedded/arguments.js';
import { instances, type OpenDatabase } from '../embedded/instance.js';
import { expectThreads } from '../open/open-database.js';
import { RemoteManager } from './remotes/remote-manager.js';
import { Server } from './server.js';
import { TLS_OPTIONS, type TlsOptions } from './transport/tls.js';

export interface ServerOptions {
  /** What `openDatabase` has returned on this thread. */
  databases: readonly OpenDatabase[];
  /** As ovsdb-server's `--remote`, such as `punix:db.sock` and `ptcp:6640:127.0.0.1`. */
  remotes: readonly string[];
  /** For `pssl:` and `ssl:` remotes. */
  tls?: TlsOptions;
  /** Whether to refuse all that would change a database, and locks. */
  readOnly?: boolean;
  /** At most so many workers for long reads. By default one less than the cores, from 1 to 4; with 0, none. */
  threads?: number;
}

export interface OvsdbServer extends AsyncDisposable {
  /**
   * What a client would connect to, for each socket that it listens on: `unix:PATH`, `tcp:IP:PORT` or `ssl:IP:PORT`.
   */
  readonly addresses: string[];
  /** Stops listening, sends the replies that are due, and ends all connections. The databases stay open. */
  close(): Promise<void>;
}

export const defaultThreads = (): number => Math.min(4, Math.max(1, availableParallelism() - 1));

/** Serves databases by RFC 7047's protocol, and resolves once it listens. */
export async function serveOvsdb(heap: SharedHeap, options: ServerOptions): Promise<OvsdbServer> {
  expectHeap('serveOvsdb', heap);
  expectOptions('serveOvsdb', options, ['databases', 'remotes', 'tls', 'readOnly', 'threads']);
  const { databases, remotes, tls = {}, readOnly = false, threads = defaultThreads() } = options;
  expect(Array.isArray(databases), 'serveOvsdb: the databases', 'an array', databases);
  expect(Array.isArray(remotes), 'serveOvsdb: the remotes', 'an array', remotes);
  expectOptions('serveOvsdb: tls', tls, TLS_OPTIONS);
  for (const text of [...remotes, ...Object.values(tls).filter((value) => value !== undefined)]) {
    expect(typeof text === 'string', 'serveOvsdb: each remote and TLS option', 'a string', text);
  }
  expect(typeof readOnly === 'boolean', 'serveOvsdb: readOnly', 'a boolean', readOnly);
  expectThreads('serveOvsdb', threads);
  const served = databases.map((database) => {
    const instance = instances.get(database);
    const isFit = instance?.engine.committer.catalog.heap === heap && !instance.engine.isClosed;
    expect(isFit, 'serveOvsdb: a database', 'open, from openDatabase on this thread and this heap', database);
    return instance;
  });
  const server = await Server.start(heap, threads);
  server.isReadOnly = readOnly;
  let remoteManager: RemoteManager | undefined;
  let closing: Promise<void> | undefined;
  function close(): Promise<void> {
    remoteManager?.close();
    closing ??= server.close();
    return closing;
  }
  try {
    for (const instance of served) await server.add(instance);
    remoteManager = new RemoteManager(server, process.cwd(), { ...tls });
    for (const remote of remotes) await remoteManager.add(remote);
  } catch (error) {
    await close();
    throw error;
  }
  return {
    get addresses() {
      return remoteManager.addresses;
    },
    close,
    [Symbol.asyncDispose]: close,
  };
}
