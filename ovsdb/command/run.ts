// The process that serves, from its start to its end.

import { spawn } from 'node:child_process';
import { appendFileSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import process from 'node:process';
import { serveControl } from '../../bindings/control/index.js';
import { commands, configureLogging, logger } from '../../bindings/diagnostics/index.js';
import { SharedHeap } from '../../bindings/entrypoints/index.js';
import { registerCommands } from './control-commands.js';
import { Daemon, type State } from './daemon.js';
import { type Options, PASSWORD_VARIABLE } from './options.js';
import { defaultDatabase, defaultLogFile, NAME, runFolder } from './paths.js';
import { claimPidfile } from './pidfile.js';
import { CRASH_CODE, type LaunchInfo, report, STOP_SIGNALS } from './supervisor.js';

function startLogging(heap: SharedHeap, { logFile, levels, syslog }: Options, { isDetached }: LaunchInfo): void {
  const file = logFile === undefined ? undefined : resolve(logFile || defaultLogFile());
  if (file) appendFileSync(file, '', { mode: 0o640 });
  // A detached server has no console, but the process that waits for it has.
  const sink = isDetached ? ({ line }: { line: string }) => void report({ line }) : undefined;
  configureLogging(heap, { program: NAME, file, levels, syslog, sink });
}

/** The variable is for this process alone, not for what `--run` starts. */
function takePassword({ etcd, passwordFile }: Options): void {
  const password = passwordFile
    ? readFileSync(passwordFile, 'utf8').replace(/^\ufeff|\r?\n$/g, '')
    : process.env[PASSWORD_VARIABLE];
  delete process.env[PASSWORD_VARIABLE];
  if (etcd.user !== undefined || passwordFile) etcd.password = password;
}

/** Open vSwitch's scripts take a process of another name for a stale pidfile. `process.title` would hide the arguments. */
function takeName(): void {
  try {
    writeFileSync('/proc/self/comm', NAME);
  } catch {
    process.title = NAME;
  }
}

const firstState = ({ databases, remotes, syncFrom, excluded = '', flags }: Options): State => ({
  databases: databases.length > 0 ? databases : [defaultDatabase()],
  remotes,
  syncFrom,
  excluded,
  isBackup: syncFrom !== undefined && !flags.has('active'),
});

/** Resolves with the exit code. */
export async function run(options: Options, launchInfo: LaunchInfo): Promise<number> {
  const { pidfile, unixctl, flags } = options;
  const folder = runFolder();
  takePassword(options);
  takeName();
  const heap = SharedHeap.create({ maxBytes: options.maxBytes });
  startLogging(heap, options, launchInfo);
  const log = logger(heap, 'ovsdb_server');
  process.on('uncaughtException', (error) => {
    log.emer(`an internal error: ${error?.stack ?? error}`);
    process.exit(CRASH_CODE);
  });
  // Whoever reads the console may go away.
  process.stderr.on('error', () => {});
  let stop = (code: number): unknown => process.exit(code);
  for (const signal of STOP_SIGNALS) process.on(signal, () => stop(0));

  let daemon: Daemon | undefined;
  try {
    const pidfilePath = pidfile === undefined ? undefined : resolve(folder, pidfile || `${NAME}.pid`);
    const removePidfile = pidfilePath ? await claimPidfile(pidfilePath, flags.has('overwrite-pidfile')) : undefined;
    const started = await Daemon.start(heap, options, (launchInfo.state as State) ?? firstState(options), folder);
    daemon = started;
    const saveState = async (): Promise<unknown> => launchInfo.isMonitored && report({ state: started.state });
    await registerCommands(started, saveState);
    const path = resolve(folder, unixctl ?? `${NAME}.${process.pid}.ctl`);
    const control = unixctl === 'none' ? undefined : await serveControl(heap, { path, pidfile: false });

    let stopping: Promise<void> | undefined;
    const ended = new Promise<number>((finish, fail) => {
      stop = (code) => {
        stopping ??= started.close().finally(() => Promise.all([control?.close(), removePidfile?.()]));
        // A moment later, so that `exit` is answered.
        stopping.then(() => setTimeout(finish, 10, code), fail);
        return stopping;
      };
    });
    // It answers once the files are free, so that a script can start the next server at once.
    commands(heap).register('exit', async () => void (await stop(0)));

    log.info((await commands(heap).run('version')).trim());
    if (launchInfo.crash) {
      log.err(`started again after a crash: process ${launchInfo.crash.pid} ended by ${launchInfo.crash.cause}`);
      rmSync(resolve(folder, `${NAME}.${launchInfo.crash.pid}.ctl`), { force: true });
    }
    await saveState();
    if (options.run !== undefined) {
      const child = spawn(options.run, { shell: true, stdio: 'inherit' });
      child.on('error', () => stop(1)).on('exit', (code) => stop(code === 0 ? 0 : 1));
    }
    if (launchInfo.isDetached && !flags.has('no-chdir')) process.chdir('/');
    if (launchInfo.isDetached || launchInfo.isMonitored) await report({ isReady: true });
    return await ended;
  } catch (error) {
    // The caller tells the console.
    configureLogging(heap, { levels: 'console:off' });
    log.emer((error as Error).message);
    await daemon?.close().catch(() => {});
    throw error;
  }
}
