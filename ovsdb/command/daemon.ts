// The server that the `cuckoo-ovsdb` command runs: its databases, its remotes and its role as active or backup, all of
// which control commands can change while it runs.

import { lstatSync, rmSync } from 'node:fs';
import { resolve } from 'node:path';
import type { SharedHeap } from '../../bindings/entrypoints/api.js';
import type { DatabaseInstance } from '../embedded/instance.js';
import { type DatabaseOptions, isClustered, openInstance } from '../open/open-database.js';
import { isColumnOption } from '../server/remotes/column-option.js';
import { RemoteManager } from '../server/remotes/remote-manager.js';
import { BackupRole } from '../server/replication/backup-role.js';
import { defaultThreads } from '../server/serve-ovsdb.js';
import { Server } from '../server/server.js';
import { parseTarget } from '../transport/target.js';
import type { Options } from './options.js';

/**
 * The configuration that control commands can change. With `--monitor`, the supervisor keeps the latest and passes it
 * to the server that it starts after a crash. Above all, a backup that was made active must not come back as a backup.
 */
export interface State {
  /** Each database's path, or its `etcd:` address. */
  databases: string[];
  remotes: string[];
  /** The active server's target. It may be set even if this server is not a backup. */
  syncFrom?: string;
  /** The tables that are not replicated, as `DATABASE:TABLE` between commas. */
  excluded: string;
  isBackup: boolean;
  /** The interval of inactivity probes to the active server. */
  probeMs?: number;
}

type OpenOptions = Pick<DatabaseOptions, 'threads' | 'etcd' | 'setDamageAside'>;

export class Daemon {
  readonly server: Server;
  remotes!: RemoteManager;
  backup!: BackupRole;
  /** The options with which every database is opened. */
  readonly #openOptions: OpenOptions;
  /** The open databases apart from `_Server`, each with its absolute path or its `etcd:` address. */
  readonly #databases = new Map<DatabaseInstance, string>();

  private constructor(server: Server, openOptions: OpenOptions) {
    this.server = server;
    this.#openOptions = openOptions;
  }

  /**
   * Opens the databases, takes the role and starts the remotes that `state` gives. Relative paths of sockets are
   * resolved against `folder`. If a step fails, everything is closed again, and no new file is left.
   */
  static async start(heap: SharedHeap, options: Options, state: State, folder: string): Promise<Daemon> {
    const threads = options.threads ?? defaultThreads();
    const openOptions = { threads, etcd: options.etcd, setDamageAside: options.flags.has('set-damage-aside') };
    const daemon = new Daemon(await Server.start(heap, threads), openOptions);
    // Scripts search the log for "listening on port" to learn which port the system has chosen, so keep those words.
    daemon.server.onListening = (target, port) =>
      daemon.server.logs.sessions.info(`${target}: listening${port ? ` on port ${port}` : ''}`);
    /** The file that this start has created, for as long as nothing has been committed to it. */
    let created: string | undefined;
    try {
      for (const target of [...state.remotes, state.syncFrom])
        if (target && !isColumnOption(target)) parseTarget(target, folder);
      for (const location of state.databases) {
        const isNew =
          options.createFrom !== undefined && !isClustered(location) && !lstatSync(location, { throwIfNoEntry: false });
        const { engine } = await daemon.addDatabase(location, options.createFrom);
        if (!isNew) continue;
        created = resolve(location);
        engine.observers.add({
          onCommit() {
            created = undefined;
          },
        });
      }
      daemon.remotes = new RemoteManager(daemon.server, folder, options.tls);
      daemon.backup = Object.assign(new BackupRole(daemon.server, daemon.remotes), {
        source: state.syncFrom,
        excluded: state.excluded,
      });
      daemon.backup.probeMs = state.probeMs ?? daemon.backup.probeMs;
      // A backup must become read-only before any remote lets a client in.
      if (state.isBackup) daemon.backup.connect();
      // The `db:` remotes come last, so that a target which a client has written into a database cannot take a port or
      // a path that a directly configured remote needs.
      const directFirst = state.remotes.toSorted((a, b) => Number(isColumnOption(a)) - Number(isColumnOption(b)));
      for (const remote of directFirst) await daemon.remotes.add(remote);
      return daemon;
    } catch (error) {
      daemon.remotes?.close();
      await daemon.server.close();
      // The file is removed while it is still locked.
      if (created) rmSync(created, { force: true });
      await daemon.close();
      throw error;
    }
  }

  /** The present configuration, for the supervisor to keep. */
  get state(): State {
    const { source: syncFrom, excluded, isBackup, probeMs } = this.backup;
    return {
      databases: [...this.#databases.values()],
      remotes: [...this.remotes.configured],
      syncFrom,
      excluded,
      isBackup,
      probeMs,
    };
  }

  /** Opens a database and serves it. If it does not exist, it is created from the schema or database `createFrom`. */
  async addDatabase(file: string, createFrom?: string): Promise<DatabaseInstance> {
    if (file.startsWith('relay:')) throw new Error(`${file}: the relay model is not supported`);
    const location = isClustered(file) ? file : resolve(file);
    if ([...this.#databases.values()].includes(location)) throw new Error(`ovsdb error: ${file}: already open`);
    const instance = await openInstance(this.server.heap, {
      file,
      schema: createFrom && resolve(createFrom),
      ...this.#openOptions,
    });
    try {
      await this.server.add(instance);
    } catch (error) {
      await instance.close();
      throw error;
    }
    this.#databases.set(instance, location);
    return instance;
  }

  /** Closes a database. The server observes that, and stops serving it. */
  async removeDatabase(instance: DatabaseInstance): Promise<void> {
    this.#databases.delete(instance);
    await instance.close();
  }

  /** Stops the server and closes its databases. It also works after a `start` that failed part of the way. */
  async close(): Promise<void> {
    this.backup?.close();
    this.remotes?.close();
    // End the sessions before closing the databases, which would cancel their monitors. That way a backup of this
    // server that is behind still gets the last commits.
    await this.server.close();
    await Promise.all(Array.from(this.#databases.keys(), (instance) => instance.close()));
  }
}
