// Where Open vSwitch keeps its files. They are named after ovsdb-server, so that its scripts find them.

import { accessSync, constants } from 'node:fs';
import { join, resolve } from 'node:path';
import process from 'node:process';

export const NAME = 'ovsdb-server';
const RUN_FOLDER = '/var/run/openvswitch';

/** Without Open vSwitch's, or the right to write there, the current folder stands in. */
export function runFolder(): string {
  if (process.env.OVS_RUNDIR) return resolve(process.env.OVS_RUNDIR);
  try {
    accessSync(RUN_FOLDER, constants.W_OK);
    return RUN_FOLDER;
  } catch {
    return process.cwd();
  }
}

export const defaultLogFile = (): string => join(process.env.OVS_LOGDIR || '/var/log/openvswitch', `${NAME}.log`);

export function defaultDatabase(): string {
  const { OVS_DBDIR, OVS_SYSCONFDIR } = process.env;
  return join(OVS_DBDIR || join(OVS_SYSCONFDIR || '/etc', 'openvswitch'), 'conf.db');
}
