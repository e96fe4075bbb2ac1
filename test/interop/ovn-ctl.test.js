// OVN's own start-up script, with our command in ovsdb-server's place.

import { mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { debian } from '../support/debian.js';
import { freePorts } from '../support/etcd.js';
import { newSandbox } from '../support/ovsdb.js';
import { OURS, until } from '../support/processes.js';
import { NB, startController } from './ovn.js';
import { makePki } from './pki.js';

/** A folder that stands for one machine. `ctl` runs ovn-ctl there. */
function machine() {
  const sandbox = newSandbox();
  for (const folder of ['bin', 'share']) mkdirSync(sandbox.path(folder));
  symlinkSync(OURS[1], sandbox.path('bin/ovsdb-server'));
  // The script finds Open vSwitch's scripts beside its own folder.
  symlinkSync(debian('share/ovn'), sandbox.path('share/ovn'));
  symlinkSync('/usr/share/openvswitch', sandbox.path('share/openvswitch'));
  Object.assign(sandbox.env, {
    PATH: `${sandbox.path('bin')}:${debian('bin')}:${sandbox.env.PATH}`,
    OVN_PKGDATADIR: debian('share/ovn'),
  });
  const pids = () =>
    readdirSync(sandbox.folder).flatMap((name) =>
      name.endsWith('.pid') ? Number(readFileSync(sandbox.path(name))) : [],
    );
  onTestFinished(() => {
    for (const pid of pids()) process.kill(pid, 'SIGKILL');
  });
  const ctl = async (...args) => (await sandbox.run(sandbox.path('share/ovn/scripts/ovn-ctl'), ...args)).trim();
  const tool =
    (name) =>
    async (...args) =>
      (await sandbox.run(`ovn-${name}ctl`, `--db=unix:ovn${name}_db.sock`, '--timeout=60', ...args)).trim();
  return Object.assign(sandbox, { ctl, pids, nbctl: tool('nb'), sbctl: tool('sb') });
}

test('it starts, reports, upgrades and stops a database', async () => {
  const one = machine();
  const old = JSON.parse(readFileSync(NB, 'utf8'));
  const { copp: _, ...columns } = old.tables.Logical_Switch.columns;
  writeFileSync(
    one.path('old'),
    JSON.stringify({
      ...old,
      version: '1.0.0',
      cksum: '1 1',
      tables: { ...old.tables, Logical_Switch: { ...old.tables.Logical_Switch, columns } },
    }),
  );
  const version = () => one.run('ovsdb-client', 'get-schema-version', 'unix:ovnnb_db.sock', 'OVN_Northbound');
  expect(await one.ctl('status_ovnnb')).toBe('not-running');
  await one.ctl('start_nb_ovsdb', `--db-nb-schema=${one.path('old')}`, '--ovsdb-disable-file-column-diff=yes');
  expect(await one.run('ovn-appctl', '-t', one.path('ovnnb_db.ctl'), 'version')).toContain('shared-cuckoo');
  await one.nbctl('ls-add', 'kept');
  const [pid] = one.pids();
  await one.ctl('start_nb_ovsdb');
  expect([await one.ctl('status_ovnnb'), await version(), one.pids()]).toEqual(['running/active', '1.0.0\n', [pid]]);
  await one.ctl('restart_nb_ovsdb');
  expect([await version(), await one.nbctl('ls-list')]).toEqual([`${old.version}\n`, expect.stringContaining('kept')]);
  await one.ctl('stop_nb_ovsdb');
  expect([await one.ctl('status_ovnnb'), one.pids()]).toEqual(['not-running', []]);
});

test('it promotes a backup, and demotes the former active server', async () => {
  const [machines, ports] = [[machine(), machine()], await freePorts(2)];
  const listening = (n) => ['--db-nb-create-insecure-remote=yes', '--db-nb-addr=127.0.0.1', `--db-nb-port=${ports[n]}`];
  const following = (n) => ['--db-nb-sync-from-addr=127.0.0.1', `--db-nb-sync-from-port=${ports[n]}`];
  const states = () => Promise.all(machines.map((one) => one.ctl('status_ovnnb')));
  await machines[0].ctl('start_nb_ovsdb', ...listening(0));
  await machines[0].nbctl('ls-add', 'first');
  await machines[1].ctl('start_nb_ovsdb', ...listening(1), ...following(0));
  await until(async () => (await machines[1].nbctl('ls-list')).includes('first'));
  expect(await states()).toEqual(['running/active', 'running/backup']);
  await machines[1].ctl('promote_ovnnb');
  await machines[0].ctl('demote_ovnnb', ...following(1));
  await machines[1].nbctl('ls-add', 'second');
  await until(async () => (await machines[0].nbctl('ls-list')).includes('second'));
  expect(await states()).toEqual(['running/backup', 'running/active']);
});

test('ovn-controller registers its chassis, under its role, through a relay that it has started', async () => {
  const [central, edge] = [machine(), machine()];
  const { key, cert, ca, id } = (await makePki(edge, ['chassis'])).chassis;
  const [port] = await freePorts(1);
  const source = `unix:${central.path('ovnsb_db.sock')}`;
  await edge.ctl(
    'start_sb_relay_ovsdb',
    `--db-sb-relay-remote=${source}`,
    ...Object.entries({ key, cert, 'ca-cert': ca }).map(([name, path]) => `--ovn-sb-relay-db-ssl-${name}=${path}`),
  );
  await central.ctl('start_ovsdb', '--db-sb-use-remote-in-db=no');
  central.start([debian('bin/ovn-northd'), '--ovnnb-db=unix:ovnnb_db.sock', `--ovnsb-db=${source}`]);
  await central.sbctl('set-connection', 'role=ovn-controller', `pssl:${port}:127.0.0.1`);
  await until(() => central.sbctl('--bare', 'list', 'RBAC_Role'));
  await edge.run('ovsdb-tool', 'create', 'local.db', debian('share/openvswitch/vswitch.ovsschema'));
  await startController(edge, await edge.serve(OURS, 'local', ['local.db']), id, port, [
    '-p',
    key,
    '-c',
    cert,
    '-C',
    ca,
  ]);
  await until(async () => (await central.sbctl('--bare', '--columns=name', 'list', 'Chassis_Private')) === id);
  const { stderr } = await edge.try([
    'ovn-sbctl',
    `--db=ssl:127.0.0.1:${port}`,
    '--no-leader-only',
    '-p',
    key,
    '-c',
    cert,
    '-C',
    ca,
    'chassis-add',
    'another',
    'geneve',
    '127.0.0.3',
  ]);
  expect(stderr).toContain('permission error');
  await edge.ctl('stop_sb_relay_ovsdb');
  expect(edge.pids()).toEqual([]);
});
