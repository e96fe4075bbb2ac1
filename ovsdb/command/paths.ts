// The default paths, which are Open vSwitch's. Files are named after ovsdb-server, so that its scripts find them.

import { accessSync, constants, existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import process from 'node:process';

/** The name of the process, and of its default pidfile, control socket and log file. */
export const NAME = 'ovsdb-server';
const RUN_FOLDER = '/var/run/openvswitch';

/**
 * The folder for pidfiles and sockets: `$OVS_RUNDIR` if it is set, or else Open vSwitch's run folder if this process
 * may write there, or else the current folder.
 */
export function runFolder(): string {
  if (process.env.OVS_RUNDIR) return resolve(process.env.OVS_RUNDIR);
  try {
    accessSync(RUN_FOLDER, constants.W_OK);
    return RUN_FOLDER;
  } catch {
    // The call above is only a test. Whatever its error, the folder cannot be used.
    return process.cwd();
  }
}

export const defaultLogFile = (): string => join(process.env.OVS_LOGDIR || '/var/log/openvswitch', `${NAME}.log`);

function databaseFolder(): string {
  const { OVS_DBDIR, OVS_SYSCONFDIR } = process.env;
  return OVS_DBDIR || join(OVS_SYSCONFDIR || '/etc', 'openvswitch');
}

export const defaultDatabase = (): string => join(databaseFolder(), 'conf.db');

/**
 * A relative path starts in the databases' folder, as in Open vSwitch, unless only the current folder has that file.
 */
export function configPath(path: string): string {
  const usual = resolve(databaseFolder(), path);
  return !existsSync(usual) && existsSync(path) ? resolve(path) : usual;
}
