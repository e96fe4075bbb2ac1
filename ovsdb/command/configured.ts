// Makes a server match its configuration file, at the start and at each reload. Only what differs is touched.

import type { DatabaseInstance } from '../embedded/instance.js';
import { directFirst } from '../server/remotes/column-option.js';
import type { RemoteManager } from '../server/remotes/remote-manager.js';
import { BackupRole } from '../server/replication/backup-role.js';
import type { Server } from '../server/server.js';
import { READ_ONLY } from '../server/sessions/session.js';
import { type Config, type DatabaseConfig, readConfig } from './config-file.js';
import type { Relays } from './relays.js';

/** The part of `Daemon` that is configured. */
interface Daemon {
  readonly server: Server;
  readonly remotes: RemoteManager;
  readonly relays: Relays;
  openDatabase(location: string, createFrom?: string, readOnlyReason?: string): Promise<DatabaseInstance>;
  removeDatabase(instance: DatabaseInstance): Promise<void>;
}

/** Runs one step. What happens after a failure is up to it: a start ends, and a reload goes on. */
export type Attempt = (place: string, step: () => unknown) => Promise<void>;

interface Served {
  readonly instance: DatabaseInstance;
  /** Set while the service model is active-backup. */
  role?: BackupRole;
  /** The JSON of what decides which server the database follows and how, as it was last applied. */
  link?: string;
}

export const orThrow: Attempt = async (place, step) => {
  try {
    await step();
  } catch (cause) {
    throw new Error(`${place}: ${(cause as Error).message}`, { cause });
  }
};

export class Configured {
  /** The configuration that was last read without an error. */
  config: Config;
  readonly #daemon: Daemon;
  readonly path: string;
  readonly #folder: string;
  /** By `DatabaseConfig.location`. */
  readonly #served = new Map<string, Served>();
  /** Resolves when the last reload has ended. It never rejects. */
  #reloading: Promise<unknown> = Promise.resolve();
  #isClosed = false;

  /** `path` is absolute. `config` is what the file had, or after a crash what the server had last applied. */
  constructor(daemon: Daemon, path: string, config: Config) {
    this.#daemon = daemon;
    this.path = path;
    this.#folder = process.cwd();
    this.config = config;
  }

  /** Closes the databases that are no longer wanted, and opens the new ones. */
  async applyDatabases(attempt: Attempt, createFrom?: string): Promise<void> {
    const { databases } = this.config;
    for (const [location, { instance, role }] of this.#served) {
      if (databases.some((wanted) => wanted.location === location)) continue;
      this.#served.delete(location);
      role?.close();
      await attempt(location, () => this.#daemon.removeDatabase(instance));
    }
    for (const { location, isBackup, place } of databases) {
      if (this.#served.has(location)) continue;
      await attempt(place, async () => {
        // A backup must be read-only before any client can reach it.
        const instance = await this.#daemon.openDatabase(location, createFrom, isBackup ? READ_ONLY : undefined);
        this.#served.set(location, { instance });
      });
    }
  }

  /** Gives each database its role and its source, and then sets the remotes. */
  async applyConnections(attempt: Attempt): Promise<void> {
    const { remotes } = this.#daemon;
    for (const wanted of this.config.databases) {
      const served = this.#served.get(wanted.location);
      if (served) await attempt(wanted.place, () => this.#applyRole(served, wanted));
    }
    for (const target of [...remotes.configured.keys()]) {
      if (!this.config.remotes.some((wanted) => wanted.target === target)) remotes.remove(target);
    }
    for (const { target, options, place } of directFirst(this.config.remotes, ({ target }) => target))
      await attempt(place, () => remotes.add(target, options));
  }

  #applyRole(served: Served, { model, source, isBackup, excluded }: DatabaseConfig): void {
    const { instance } = served;
    const { server, remotes, relays } = this.#daemon;
    const link = JSON.stringify(model === 'relay' || isBackup ? [source?.target, excluded.toSorted()] : null);
    const isNew = link !== served.link;
    served.link = link;
    if (model === 'relay') {
      relays.sourceOf(instance).configure(source?.options ?? {});
      if (isNew) relays.follow(instance, source?.target as string);
      return;
    }
    if (model !== 'active-backup') {
      served.role?.disconnect();
      served.role = undefined;
      return;
    }
    const role = served.role ?? new BackupRole(server, remotes, instance);
    served.role = role;
    role.configure(source?.options ?? {});
    if (!isNew) return;
    role.close();
    Object.assign(role, {
      source: source?.target,
      excluded: excluded.map((table) => `${instance.name}:${table}`).join(),
    });
    if (isBackup) role.connect();
    else role.disconnect();
  }

  /**
   * Reads the file again. If it has a mistake, nothing changes. Otherwise all that can be applied is, and the rest is
   * reported.
   */
  reload(): Promise<void> {
    const reloading = this.#reloading.then(async () => {
      if (this.#isClosed) throw new Error('the server is stopping');
      this.config = readConfig(this.path, this.#folder);
      const faults: string[] = [];
      const attempt: Attempt = (place, step) => orThrow(place, step).catch((error) => void faults.push(error.message));
      await this.applyDatabases(attempt);
      await this.applyConnections(attempt);
      if (faults.length > 0)
        throw new Error(`the configuration has been applied, except for this:\n${faults.join('\n')}`);
    });
    // The caller gets any error. The next reload only needs to know of the end.
    this.#reloading = reloading.catch(() => {});
    return reloading;
  }

  /** The text of `ovsdb-server/sync-status`. */
  get syncStatus(): string {
    const texts = Array.from(this.#served.values(), ({ instance, role }) =>
      role ? `database: ${instance.name}\n${role.status}` : '',
    );
    return texts.join('') || 'state: active\n';
  }

  /** Waits for any reload, and stops the backups. */
  async close(): Promise<void> {
    this.#isClosed = true;
    await this.#reloading;
    for (const { role } of this.#served.values()) role?.close();
  }
}
