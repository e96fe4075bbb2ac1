/// <reference lib="esnext.disposable" preserve="true" />

// `serveOvsdb`, with which a program serves its open databases on sockets.

import { availableParallelism } from 'node:os';
import type { SharedHeap } from '../../bindings/entrypoints/api.js';
import { expect, expectHeap, expectOptions } from '../embedded/arguments.js';
import { instances, type OpenDatabase } from '../embedded/open-handle.js';
import { expectThreads } from '../open/open-database.js';
import { TLS_OPTIONS, type TlsOptions } from '../transport/tls-options.js';
import { RemoteManager } from './remotes/remote-manager.js';
import { Server } from './server.js';

/** The options of `serveOvsdb`. */
export interface ServerOptions {
  /**
   * The databases to serve. Each must be open, must have come from `openDatabase` on this thread and this heap, and
   * must have a name of its own. The server adds its own database, `_Server`.
   */
  databases: readonly OpenDatabase[];
  /**
   * Where to listen or connect, written as for ovsdb-server's `--remote`:
   * - `punix:FILE`, `ptcp:PORT[:IP]` and `pssl:PORT[:IP]` listen, by default on all IPv4 addresses. With port 0 the
   *   system chooses a port, which `addresses` shows.
   * - `unix:FILE`, `tcp:HOST[:PORT]` and `ssl:HOST[:PORT]` connect to a peer and serve it, and reconnect as needed.
   * - `db:DATABASE,TABLE,COLUMN` uses the remotes that this column names, and follows its changes.
   *
   * A relative `FILE` starts in the current folder. `ptcp:` has no authentication.
   */
  remotes: readonly string[];
  /** The key and certificates, which `pssl:` and `ssl:` remotes need. */
  tls?: TlsOptions;
  /**
   * If true, clients may not write, convert a database or take locks. The program itself can still write. By default
   * false.
   */
  readOnly?: boolean;
  /**
   * The most worker threads to start for long reads, from 0 to 64. The default is one less than the number of cores,
   * but at least 1 and at most 4. With 0, long reads run on this thread, a piece in each turn of the event loop.
   */
  threads?: number;
}

/** A running server, as `serveOvsdb` returns it. `await using` closes it. */
export interface OvsdbServer extends AsyncDisposable {
  /**
   * For each socket on which the server is listening now, the address that a client would connect to: `unix:PATH`,
   * `tcp:IP:PORT` or `ssl:IP:PORT`.
   */
  readonly addresses: string[];
  /**
   * Stops listening and connecting, gives clients up to 2 seconds to take the replies that are due, and resolves once
   * all connections have closed. The databases stay open. Calling it again returns the same promise.
   */
  close(): Promise<void>;
}

/** The default number of read workers. Where there are several cores, it leaves one for the committing thread. */
export const defaultThreads = (): number => Math.min(4, Math.max(1, availableParallelism() - 1));

/**
 * Serves databases to OVSDB clients, by the protocol of RFC 7047. Call it on the thread that opened the databases. It
 * resolves once the listening remotes listen, and does not wait for outgoing connections.
 *
 * Rejects with a `TypeError` for a wrong argument, with an `OvsdbError` for a malformed remote or two databases of one
 * name, and with an `Error` if the TLS settings do not work or a remote cannot listen. Nothing is then left listening.
 *
 * In three cases a failure to listen is only logged, and the remote tries again every second: its IP address does not
 * exist yet, its TLS settings come from a database, or the remote itself comes from a database.
 */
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
    const isServable = instance?.engine.committer.catalog.heap === heap && !instance.engine.isClosed;
    expect(isServable, 'serveOvsdb: a database', 'open, from openDatabase on this thread and this heap', database);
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
