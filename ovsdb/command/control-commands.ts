// The commands that the server adds to the control socket, for `ovs-appctl` and `cuckooctl`. Scripts parse their
// output, so it is worded as ovsdb-server's.

import { type Commands, commands, coverage, logger, stopwatch } from '../../bindings/diagnostics/index.js';
import type { DatabaseInstance } from '../embedded/instance.js';
import type { Membership } from '../engine/log.js';
import type { Daemon } from './daemon.js';
import type { MemoryTrimmer } from './memory-trimmer.js';
import { TableLog } from './table-log.js';

/** The release of Open vSwitch whose ovsdb-server this command replaces. */
const OVS_VERSION = '3.1.0';

/** Sorts the texts, and puts each on a line of its own. */
const lines = (all: Iterable<string>): string =>
  [...all]
    .sort()
    .map((line) => `${line}\n`)
    .join('');

function refuse(message: string): never {
  throw new Error(message);
}

/** Runs a command, with `undefined` if it was given no argument. A string result is the reply; any other is ignored. */
type Handler = (argument: string, second: string) => unknown;

/** The commands that change what a configuration file sets. */
const CONFIGURING = /^(add-|remove-|set-|connect-|disconnect-)/;

const millisecondsIn = (text: string): number =>
  /^-?\d+$/.test(text) ? Number(text) : refuse('Invalid probe interval, integer value expected');

/**
 * The commands whose names start with `ovsdb-server/`. Each key is the rest of the name, followed by the names of
 * its arguments. An argument in brackets is optional.
 */
function serverCommands(daemon: Daemon, trimmer: MemoryTrimmer): Record<string, Handler> {
  const { server, remotes, backup, configured } = daemon;
  const tableLog = new TableLog(server);
  const find = (name: string, message = 'Failed to find the database.'): DatabaseInstance =>
    server.databases.get(name) ?? refuse(message);
  return {
    async 'compact [DB]'(name) {
      if (name === '_Server') refuse('cannot compact built-in databases');
      const instances = name === undefined ? [...server.databases.values()] : [find(name, 'no database by that name')];
      for (const { engine } of instances) await engine.log.compact();
    },
    'memory-trim-on-compaction on|off'(setting) {
      if (setting !== 'on' && setting !== 'off') refuse('invalid argument');
      trimmer.isEnabled = setting === 'on';
      logger(server.heap, 'ovsdb_server').info(
        `memory trimming after compaction ${trimmer.isEnabled ? 'enabled' : 'disabled'}.`,
      );
    },
    reconnect: () => server.reconnect(),
    'add-remote REMOTE': (remote) => remotes.add(remote),
    'remove-remote REMOTE': (remote) => remotes.remove(remote) || refuse('no such remote'),
    'list-remotes': () => lines(remotes.configured.keys()),
    'add-db DB': (file) => daemon.addDatabase(file),
    'remove-db DB': (name) =>
      name === '_Server' ? refuse('Cannot remove reserved database.') : daemon.removeDatabase(find(name)),
    'list-dbs': () => lines(server.databases.keys()),
    'get-db-storage-status DB': (name) => `status: ${find(name).engine.log.fault ?? 'ok'}`,
    'sync-status': () => configured?.syncStatus ?? backup.status,
    'set-active-ovsdb-server SERVER': (source) => Object.assign(backup, { source }),
    'get-active-ovsdb-server': () => backup.source ?? '',
    'connect-active-ovsdb-server': () =>
      backup.source ? backup.connect() : 'Unable to connect: active server is not specified.\n',
    'disconnect-active-ovsdb-server': () => backup.disconnect(),
    'set-active-ovsdb-server-probe-interval MS': (text) => Object.assign(backup, { probeMs: millisecondsIn(text) }),
    'set-relay-source-probe-interval MS': (text) => Object.assign(daemon, { relayProbeMs: millisecondsIn(text) }),
    reload: () => configured?.reload() ?? refuse('Configuration file was not specified on command line'),
    'tlog-set DB:TABLE on|off': (place, setting) => tableLog.set(place, setting),
    'tlog-list': () => tableLog.list(),
    'disable-monitor-cond'() {
      server.hasConditionalMonitors = false;
      server.reconnect();
    },
    'set-sync-exclude-tables DB:TABLE,...': (excluded) => Object.assign(backup, { excluded }),
    'get-sync-exclude-tables': () => backup.excluded,
  };
}

/** Registers `memory/show`. As in ovsdb-server, `triggers` is the number of transactions that are waiting. */
function registerMemory(registry: Commands, { server }: Daemon): void {
  registry.register('memory/show', { replace: true }, () => {
    const sessions = [...server.sessions];
    const sum = (numbers: number[]): number => numbers.reduce((a, b) => a + b, 0);
    const cells = [...server.databases.values()].flatMap(({ engine }) => {
      const { readView } = engine.committer.beginPublished();
      return engine.schema.tables.map((table) => readView.size(table) * table.columns.length);
    });
    const { maxBytes, usedBytes } = server.heap.stats();
    const json = {
      cells: sum(cells),
      'max-bytes': maxBytes,
      monitors: sum(sessions.map(({ monitors }) => monitors.size)),
      sessions: sessions.length,
      triggers: sum(sessions.map(({ transactions }) => transactions.waiting)),
      'used-bytes': usedBytes,
    };
    return {
      text: Object.entries(json)
        .map((pair) => pair.join(':'))
        .join(' '),
      json,
    };
  });
}

function registerCluster(registry: Commands, { server }: Daemon): void {
  const membershipIn = (name: string): Membership =>
    server.databases.get(name)?.engine.log.membership ?? refuse('unknown cluster');
  const ofDatabase = { usage: 'DB', minArgs: 1 };
  registry.register('cluster/cid', ofDatabase, ([name]) => membershipIn(name).cid);
  registry.register('cluster/sid', ofDatabase, ([name]) => membershipIn(name).sid);
  registry.register('cluster/status', ofDatabase, ([name]) => membershipIn(name).describe());
}

/**
 * Registers all of the server's commands but `exit`, and its counters. `afterChange` is awaited after each
 * `ovsdb-server/` command and before its reply, so that the new state can be saved first.
 */
export async function registerCommands(
  daemon: Daemon,
  trimmer: MemoryTrimmer,
  afterChange: () => Promise<unknown>,
): Promise<void> {
  const { heap, onCommit, onBatch } = daemon.server;
  const registry = commands(heap);
  for (const [signature, handler] of Object.entries(serverCommands(daemon, trimmer))) {
    const [name, ...names] = signature.split(' ');
    const usage = names.join(' ');
    registry.register(
      `ovsdb-server/${name}`,
      { usage, minArgs: usage.startsWith('[') ? 0 : names.length, maxArgs: names.length },
      async ([argument, second]) => {
        if (daemon.configured && CONFIGURING.test(name))
          refuse(`Update the ${daemon.configured.path} and use ovsdb-server/reload instead`);
        // A reload that fails may still have changed much.
        const reply = await (async () => handler(argument, second))().finally(afterChange);
        return typeof reply === 'string' ? reply : '';
      },
    );
  }
  // Open vSwitch's scripts take the last word of `version` as the release, and decide by it what the server can do.
  const json = (await registry.run('version', [], { format: 'json' })) as { program: string; version: string };
  const text = `${json.program} (shared-cuckoo ${json.version}) ${OVS_VERSION}\n`;
  registry.register('version', { replace: true }, () => ({ text, json }));
  registerMemory(registry, daemon);
  registerCluster(registry, daemon);
  const [commits, batches] = [coverage(heap, 'ovsdb_commit'), stopwatch(heap, 'ovsdb-batch', { unit: 'us' })];
  onCommit.add(() => commits.inc());
  onBatch.add((milliseconds) => batches.record(1000 * milliseconds));
}
