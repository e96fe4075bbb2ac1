// A running server: its databases, remotes and role, which commands can change.

import { resolve } from 'node:path';
import type { SharedHeap } from '../../bindings/entrypoints/api.js';
import type { DatabaseInstance } from '../embedded/instance.js';
import { type DatabaseOptions, isClustered, openInstance } from '../open/open-database.js';
import { isColumnOption } from '../server/remotes/column-option.js';
import { RemoteManager } from '../server/remotes/remote-manager.js';
import { BackupRole } from '../server/replication/backup-role.js';
import { defaultThreads } from '../server/serve-ovsdb.js';
import { Server } from '../server/server.js';
import type { Options } from './options.js';

/** What must outlast a crash. A backup that has become active, above all, must not come back as a backup. */
export interface State {
  databases: string[];
  remotes: string[];
  syncFrom?: string;
  excluded: string;
  isBackup: boolean;
  probeMs?: number;
}

export class Daemon {
  readonly server: Server;
  remotes!: RemoteManager;
  backup!: BackupRole;
  readonly #opening: Pick<DatabaseOptions, 'threads' | 'etcd'>;
  /** With where each is stored. */
  readonly #databases = new Map<DatabaseInstance, string>();

  private constructor(server: Server, opening: Pick<DatabaseOptions, 'threads' | 'etcd'>) {
    this.server = server;
    this.#opening = opening;
  }

  static async start(heap: SharedHeap, options: Options, state: State, folder: string): Promise<Daemon> {
    const threads = options.threads ?? defaultThreads();
    const daemon = new Daemon(await Server.start(heap, threads), { threads, etcd: options.etcd });
    // Scripts find a port that the system has chosen by these words.
    daemon.server.onListening = (target, port) =>
      daemon.server.logs.sessions.info(`${target}: listening${port ? ` on port ${port}` : ''}`);
    try {
      for (const place of state.databases) await daemon.addDatabase(place, options.createFrom);
      daemon.remotes = new RemoteManager(daemon.server, folder, options.tls);
      daemon.backup = Object.assign(new BackupRole(daemon.server, daemon.remotes), {
        source: state.syncFrom,
        excluded: state.excluded,
      });
      daemon.backup.probeMs = state.probeMs ?? daemon.backup.probeMs;
      // Before any client can write.
      if (state.isBackup) daemon.backup.connect();
      // What a client has written in a database must not take a place from the command line.
      for (const remote of state.remotes.toSorted((a, b) => Number(isColumnOption(a)) - Number(isColumnOption(b))))
        await daemon.remotes.add(remote);
      return daemon;
    } catch (error) {
      await daemon.close();
      throw error;
    }
  }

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

  async addDatabase(file: string, createFrom?: string): Promise<void> {
    if (file.startsWith('relay:')) throw new Error(`${file}: the relay model is not supported`);
    const place = isClustered(file) ? file : resolve(file);
    if ([...this.#databases.values()].includes(place)) throw new Error(`ovsdb error: ${file}: already open`);
    const instance = await openInstance(this.server.heap, {
      file,
      schema: createFrom && resolve(createFrom),
      ...this.#opening,
    });
    try {
      await this.server.add(instance);
    } catch (error) {
      await instance.close();
      throw error;
    }
    this.#databases.set(instance, place);
  }

  async removeDatabase(instance: DatabaseInstance): Promise<void> {
    this.#databases.delete(instance);
    await instance.close();
  }

  async close(): Promise<void> {
    this.backup?.close();
    this.remotes?.close();
    // First the clients, so that a backup which is behind gets the last commits.
    await this.server.close();
    await Promise.all(Array.from(this.#databases.keys(), (instance) => instance.close()));
  }
}
