// The life of the process that serves: it sets up logging, the pidfile, the server and the control socket, and shuts
// them down on a signal, on the `exit` command, or when the command of `--run` ends.

import { spawn } from 'node:child_process';
import { appendFileSync, rmSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import process from 'node:process';
import { serveControl } from '../../bindings/control/index.js';
import { commands, configureLogging, logger } from '../../bindings/diagnostics/index.js';
import { SharedHeap } from '../../bindings/entrypoints/index.js';
import { registerCommands } from './control-commands.js';
import { Daemon, type State } from './daemon.js';
import { MemoryTrimmer } from './memory-trimmer.js';
import { type Options, PASSWORD_VARIABLE } from './options.js';
import { defaultDatabase, defaultLogFile, NAME, runFolder } from './paths.js';
import { claimPidfile } from './pidfile.js';
import { CRASH_CODE, type LaunchInfo, report, STOP_SIGNALS } from './supervisor.js';

function startLogging(heap: SharedHeap, { logFile, levels, syslog }: Options, { isDetached }: LaunchInfo): void {
  const file = logFile === undefined ? undefined : resolve(logFile || defaultLogFile());
  // Create the log file now, with restricted permissions. If it cannot be written, this stops the start.
  if (file) appendFileSync(file, '', { mode: 0o640 });
  // A detached server has no console, so it sends its console lines to the process that is waiting for it to start.
  const sink = isDetached ? ({ line }: { line: string }) => void report({ line }) : undefined;
  configureLogging(heap, { program: NAME, file, levels, syslog, sink });
}

/**
 * Sets `etcd.password` from the environment, unless there is a password file. The variable is then deleted, so that the
 * command of `--run` does not inherit it.
 */
function takePassword({ etcd }: Options): void {
  if (etcd.user !== undefined && !etcd.passwordFile) etcd.password = process.env[PASSWORD_VARIABLE];
  delete process.env[PASSWORD_VARIABLE];
}

/**
 * Names the process `ovsdb-server`, because Open vSwitch's scripts treat a pidfile as stale if its process has another
 * name. /proc/self/comm is tried first, since setting `process.title` also hides the arguments from `ps`.
 */
function setProcessName(): void {
  try {
    writeFileSync('/proc/self/comm', NAME);
  } catch {
    // Only Linux has that file. Whatever the error was, the title is the remaining way to set the name.
    process.title = NAME;
  }
}

/** What the supervisor keeps for a restart after a crash. */
interface SavedState extends State {
  trimsMemory: boolean;
}

/** The state that the command line asks for. After a crash, the state that the supervisor has kept is used instead. */
const initialState = ({ databases, remotes, syncFrom, excluded = '', flags }: Options): SavedState => ({
  databases: databases.length > 0 || flags.has('no-dbs') ? databases : [defaultDatabase()],
  remotes,
  syncFrom,
  excluded,
  isBackup: syncFrom !== undefined && !flags.has('active'),
  trimsMemory: true,
});

/** Runs the server until it is told to stop, and resolves with the exit code. Rejects if it cannot start or stop. */
export async function run(options: Options, launchInfo: LaunchInfo): Promise<number> {
  const { pidfile, unixctl, flags } = options;
  const folder = runFolder();
  takePassword(options);
  setProcessName();
  const heap = SharedHeap.create({ maxBytes: options.maxBytes });
  startLogging(heap, options, launchInfo);
  const log = logger(heap, 'ovsdb_server');
  process.on('uncaughtException', (error) => {
    log.emer(`an internal error: ${error?.stack ?? error}`);
    process.exit(CRASH_CODE);
  });
  // Whatever reads stderr may go away. That must not stop the server, and there is no console left to report it on.
  process.stderr.on('error', () => {});
  // Until the server has started, a stop signal simply exits. Afterwards `stop` is replaced by a graceful shutdown.
  let stop = (code: number): unknown => process.exit(code);
  for (const signal of STOP_SIGNALS) process.on(signal, () => stop(0));

  let daemon: Daemon | undefined;
  try {
    const pidfilePath = pidfile === undefined ? undefined : resolve(folder, pidfile || `${NAME}.pid`);
    const removePidfile = pidfilePath ? await claimPidfile(pidfilePath, flags.has('overwrite-pidfile')) : undefined;
    const state = (launchInfo.state as SavedState | undefined) ?? initialState(options);
    const started = await Daemon.start(heap, options, state, folder, launchInfo.crash !== undefined);
    daemon = started;
    const trimmer = new MemoryTrimmer(started.server, state.trimsMemory);
    const saveState = async (): Promise<unknown> =>
      launchInfo.isMonitored &&
      report({ state: { ...started.state, trimsMemory: trimmer.isEnabled } satisfies SavedState });
    await registerCommands(started, trimmer, saveState);
    const path = resolve(folder, unixctl ?? `${NAME}.${process.pid}.ctl`);
    const control = unixctl === 'none' ? undefined : await serveControl(heap, { path, pidfile: false });

    let stopping: Promise<void> | undefined;
    const ended = new Promise<number>((finish, fail) => {
      stop = (code) => {
        stopping ??= started.close().finally(() => Promise.all([control?.close(), removePidfile?.()]));
        // Finish 10 ms later, so that the reply to the `exit` command is sent before the process ends.
        stopping.then(() => setTimeout(finish, 10, code), fail);
        return stopping;
      };
    });
    // `exit` replies only once the files are released, so that a script can start the next server at once.
    commands(heap).register('exit', async () => void (await stop(0)));

    const version = (await commands(heap).run('version')).trim();
    // Scripts expect a good start to print nothing with `--run` or `--detach`.
    if (options.run === undefined && !launchInfo.isDetached) log.info(version);
    if (launchInfo.crash) {
      log.err(`started again after a crash: process ${launchInfo.crash.pid} ended by ${launchInfo.crash.cause}`);
      // The crashed server could not remove its control socket.
      rmSync(resolve(folder, `${NAME}.${launchInfo.crash.pid}.ctl`), { force: true });
    }
    await saveState();
    if (options.run !== undefined) {
      const child = spawn(options.run, { shell: true, stdio: 'inherit' });
      child.on('error', () => stop(1)).on('exit', (code) => stop(code === 0 ? 0 : 1));
    }
    if (launchInfo.isDetached && !flags.has('no-chdir')) process.chdir('/');
    if (launchInfo.isDetached || launchInfo.isMonitored) await report({ isReady: true });
    if (options.run === undefined && launchInfo.isDetached) log.info(version);
    return await ended;
  } catch (error) {
    // main.ts prints the error on the console, so here it is logged only to the other destinations.
    configureLogging(heap, { levels: 'console:off' });
    log.emer((error as Error).message);
    // An error while cleaning up is ignored, because it would hide the error that stopped the server.
    await daemon?.close().catch(() => {});
    throw error;
  }
}
