// The server that the `cuckoo-ovsdb` command runs: its databases, its remotes and its role as active or backup, all of
// which control commands can change while it runs.

import { lstatSync, rmSync } from 'node:fs';
import { resolve } from 'node:path';
import type { SharedHeap } from '../../bindings/entrypoints/api.js';
import type { DatabaseInstance } from '../embedded/instance.js';
import { isClustered, openInstance } from '../open/open-database.js';
import { directFirst, isColumnOption } from '../server/remotes/column-option.js';
import { RemoteManager } from '../server/remotes/remote-manager.js';
import { BackupRole } from '../server/replication/backup-role.js';
import { defaultThreads } from '../server/serve-ovsdb.js';
import { Server } from '../server/server.js';
import { parseTarget } from '../transport/target.js';
import { type Config, readConfig } from './config-file.js';
import { type Attempt, Configured, orThrow } from './configured.js';
import type { Options } from './options.js';
import { configPath } from './paths.js';
import { parseRelay, Relays } from './relays.js';

/**
 * The configuration that control commands can change. With `--monitor`, the supervisor keeps the latest and passes it
 * to the server that it starts after a crash. Above all, a backup that was made active must not come back as a backup.
 */
export interface State {
  /** Each database's path, or its `etcd:` or `relay:` argument. */
  databases: string[];
  remotes: string[];
  /** The active server's target. It may be set even if this server is not a backup. */
  syncFrom?: string;
  /** The tables that are not replicated, as `DATABASE:TABLE` between commas. */
  excluded: string;
  isBackup: boolean;
  /** The interval of inactivity probes to the active server. */
  probeMs?: number;
  /** The interval of inactivity probes to the sources of relays. */
  relayProbeMs?: number;
  /** With a configuration file: what was last read from it. The members above are then unused. */
  config?: Config;
}

const isRelay = (location: string): boolean => location.startsWith('relay:');

export class Daemon {
  readonly server: Server;
  readonly relays: Relays;
  remotes!: RemoteManager;
  backup!: BackupRole;
  /** Set if there is a configuration file. */
  configured: Configured | undefined;
  readonly #options: Options;
  /** The open databases apart from `_Server`, each with its absolute path, or its `etcd:` or `relay:` argument. */
  readonly #databases = new Map<DatabaseInstance, string>();
  /** The files that have been created, and that nothing has been committed to. A start that fails removes them. */
  readonly #unusedFiles = new Set<string>();
  #relayProbeMs: number | undefined;

  private constructor(server: Server, options: Options, folder: string) {
    this.server = server;
    this.#options = options;
    this.relays = new Relays(server.heap, folder, { connect: (socket) => this.remotes.tls.connect(socket) });
  }

  /**
   * Opens the databases, takes the role and starts the remotes that `state` or the configuration file gives. Relative
   * paths of sockets are resolved against `folder`. If a step fails, everything is closed again, and no new file is
   * left.
   */
  static async start(
    heap: SharedHeap,
    options: Options,
    state: State,
    folder: string,
    isRestart: boolean,
  ): Promise<Daemon> {
    const daemon = new Daemon(await Server.start(heap, options.threads ?? defaultThreads()), options, folder);
    const { server } = daemon;
    // Scripts search the log for "listening on port" to learn which port the system has chosen, so keep those words.
    // They also expect a start on a Unix socket to print nothing.
    server.onListening = (target, port) =>
      port
        ? server.logs.sessions.info(`${target}: listening on port ${port}`)
        : server.logs.sessions.dbg(`${target}: listening`);
    // The server may have been running without some part of its configuration, and that must not keep it down after a
    // crash.
    const attempt: Attempt = (place, step) =>
      orThrow(place, step).catch((error) => {
        if (!isRestart) throw options.configFile === undefined ? error.cause : error;
        server.logs.sessions.err(error.message);
      });
    try {
      if (options.configFile === undefined) await daemon.#startFromState(state, folder, attempt);
      else await daemon.#startFromFile(configPath(options.configFile), state, folder, attempt);
      return daemon;
    } catch (error) {
      await daemon.close(true);
      throw error;
    }
  }

  #createRemotes(folder: string): void {
    this.remotes = new RemoteManager(this.server, folder, this.#options.tls);
    this.backup = new BackupRole(this.server, this.remotes);
  }

  async #startFromState(state: State, folder: string, attempt: Attempt): Promise<void> {
    for (const target of [...state.remotes, state.syncFrom])
      if (target && !isColumnOption(target)) parseTarget(target, folder);
    for (const location of state.databases.filter(isRelay)) parseRelay(location);
    for (const location of state.databases) await this.openDatabase(location, this.#options.createFrom);
    this.#createRemotes(folder);
    this.#relayProbeMs = state.relayProbeMs;
    for (const instance of this.#databases.keys()) this.#followIfRelay(instance);
    Object.assign(this.backup, {
      source: state.syncFrom,
      excluded: state.excluded,
      probeMs: state.probeMs ?? this.backup.probeMs,
    });
    // A backup must become read-only before any remote lets a client in.
    if (state.isBackup) this.backup.connect();
    for (const remote of directFirst(state.remotes, String)) await attempt(remote, () => this.remotes.add(remote));
  }

  async #startFromFile(path: string, state: State, folder: string, attempt: Attempt): Promise<void> {
    const { createFrom } = this.#options;
    const config = state.config ?? readConfig(path, process.cwd());
    if (
      createFrom !== undefined &&
      !state.config &&
      config.databases.filter(({ model }) => model !== 'relay').length !== 1
    )
      throw new Error('--create-from needs exactly one database');
    this.server.dropsBystanders = false;
    this.configured = new Configured(this, path, config);
    await this.configured.applyDatabases(attempt, state.config ? undefined : createFrom);
    this.#createRemotes(folder);
    await this.configured.applyConnections(attempt);
  }

  /** The present configuration, for the supervisor to keep. */
  get state(): State {
    const { source: syncFrom, excluded, isBackup, probeMs } = this.backup;
    return {
      databases: [...this.#databases.values()],
      remotes: [...this.remotes.configured.keys()],
      syncFrom,
      excluded,
      isBackup,
      probeMs,
      relayProbeMs: this.#relayProbeMs,
      config: this.configured?.config,
    };
  }

  /** The interval of inactivity probes to the sources of all relays, or `undefined` for the default. */
  set relayProbeMs(probeMs: number | undefined) {
    this.#relayProbeMs = probeMs;
    for (const [instance, location] of this.#databases)
      if (isRelay(location)) this.relays.sourceOf(instance).configure({ probeMs });
  }

  #followIfRelay(instance: DatabaseInstance): void {
    const location = this.#databases.get(instance) as string;
    if (!isRelay(location)) return;
    this.relays.sourceOf(instance).configure({ probeMs: this.#relayProbeMs });
    this.relays.follow(instance, parseRelay(location)[1]);
  }

  /** Serves the database that an argument names. */
  async addDatabase(argument: string): Promise<void> {
    if (isRelay(argument)) parseRelay(argument);
    this.#followIfRelay(await this.openDatabase(argument));
  }

  /**
   * Opens a database and serves it. If it does not exist, it is created from the schema or database `createFrom`. A
   * relay does not follow its source yet.
   */
  async openDatabase(file: string, createFrom?: string, readOnlyReason?: string): Promise<DatabaseInstance> {
    const { threads = defaultThreads(), etcd, flags } = this.#options;
    const isFile = !isClustered(file) && !isRelay(file);
    const location = isFile ? resolve(file) : file;
    if ([...this.#databases.values()].includes(location)) throw new Error(`ovsdb error: ${file}: already open`);
    const isNew = isFile && createFrom !== undefined && !lstatSync(location, { throwIfNoEntry: false });
    const options = {
      file,
      schema: createFrom && resolve(createFrom),
      threads,
      etcd,
      setDamageAside: flags.has('set-damage-aside'),
    };
    const instance = await (isRelay(file)
      ? this.relays.open(file.split(':')[1])
      : openInstance(this.server.heap, options));
    instance.readOnlyReason = readOnlyReason;
    if (isFile) instance.engine.log.avoidsDifferences = flags.has('disable-file-column-diff');
    if (isNew) {
      this.#unusedFiles.add(location);
      instance.engine.observers.add({ onCommit: () => void this.#unusedFiles.delete(location) });
    }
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

  /** Stops the server and closes its databases. It also works after a `start` that has failed part of the way. */
  async close(hasFailed = false): Promise<void> {
    await this.configured?.close();
    this.backup?.close();
    this.remotes?.close();
    // End the sessions before closing the databases, which would cancel their monitors. That way a backup of this
    // server that is behind still gets the last commits.
    await this.server.close();
    // A file is removed while it is still locked.
    if (hasFailed) for (const file of this.#unusedFiles) rmSync(file, { force: true });
    await Promise.all(Array.from(this.#databases.keys(), (instance) => instance.close()));
  }
}
