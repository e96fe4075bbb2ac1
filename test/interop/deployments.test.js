// Open vSwitch's and OVN's programs do the same on our servers as on real ones.

import { expect, test } from 'vitest';
import { debian } from '../support/debian.js';
import { newSandbox } from '../support/ovsdb.js';
import { OURS, THEIRS, until } from '../support/processes.js';
import { logicalFlows, NB, SB, startController, switchCommands } from './ovn.js';
import { makePki } from './pki.js';

async function onBoth(scene) {
  const outcomes = [];
  for (const command of [OURS, THEIRS]) {
    const sandbox = newSandbox();
    const start = async (name, schema, ...args) => {
      await sandbox.run('ovsdb-tool', 'create', `${name}.db`, schema);
      return sandbox.serve(command, name, [`${name}.db`, ...args]);
    };
    outcomes.push(await scene(sandbox, start));
  }
  expect(outcomes[0]).toEqual(outcomes[1]);
  return outcomes[0];
}

/** Each line's exit code and its output, in sorted lines without UUIDs. */
async function script(sandbox, program, text) {
  const outcomes = [];
  for (const line of text.split(/;\s+/)) {
    const { code, stdout } = await sandbox.try([...program, ...line.split(' ')]);
    outcomes.push([
      line,
      code,
      stdout
        .replace(/[\da-f-]{36}/g, 'UUID')
        .split('\n')
        .sort(),
    ]);
  }
  return outcomes;
}

test('ovs-vsctl, on a server that is started as ovs-ctl starts it', async () => {
  const outcomes = await onBoth(async (sandbox, start) => {
    const keys = ['--private-key=private_key', '--certificate=certificate', '--bootstrap-ca-cert=ca_cert'].map((flag) =>
      flag.replace('=', '=db:Open_vSwitch,SSL,'),
    );
    await start(
      'db',
      debian('share/openvswitch/vswitch.ovsschema'),
      '-vconsole:emer',
      '-vsyslog:err',
      '-vfile:info',
      '--no-chdir',
      '--log-file',
      '--remote=db:Open_vSwitch,Open_vSwitch,manager_options',
      ...keys,
    );
    return script(
      sandbox,
      [debian('bin/ovs-vsctl'), '--no-wait', '--timeout=30'],
      `init; add-br br0 -- add-br br1; add-br br0;
      add-port br0 p1 tag=7 -- set Interface p1 type=internal external_ids:é=😀; add-bond br1 bond a b;
      -- --id=@p get Port p1 -- --id=@m create Mirror name=m select-src-port=@p -- set Bridge br0 mirrors=@m; show;
      set Port p1 tag=5000; del-port p1; list Mirror; del-br br1; --columns=name list Interface;
      set-manager punix:extra.sock; --retry --db=unix:extra.sock list-br`,
    );
  });
  expect(outcomes.map(([, code]) => code).join('')).toBe('00100001000000');
});

test('vtep-ctl', async () => {
  const outcomes = await onBoth(async (sandbox, start) => {
    await start('db', debian('share/openvswitch/vtep.ovsschema'));
    return script(
      sandbox,
      [debian('bin/vtep-ctl'), '--timeout=30'],
      `add-ps s -- add-port s p -- add-ls l; bind-ls s p 100 l;
      add-ucast-remote l 00:11:22:33:44:55 10.0.0.1; add-mcast-remote l unknown-dst 10.0.0.2; list-remote-macs l; show;
      clear-remote-macs l; list Physical_Locator; del-ls l`,
    );
  });
  expect(outcomes[4][2].join()).toContain('00:11:22:33:44:55 -> vxlan_over_ipv4/10.0.0.1');
});

test('ovn-northd compiles 300 ports into the same logical flows', async () => {
  const [whole, less] = await onBoth(async (sandbox, start) => {
    const [nb, sb] = [await start('nb', NB), await start('sb', SB, '--remote=db:OVN_Southbound,SB_Global,connections')];
    const nbctl = (...args) => sandbox.run(debian('bin/ovn-nbctl'), `--db=${nb.address}`, '--timeout=60', ...args);
    await nbctl('init');
    await nbctl(
      'set',
      'NB_Global',
      '.',
      'options:mac_prefix="0a:00:00"',
      'options:svc_monitor_mac="0a:00:00:00:00:01"',
      '--',
      'lr-add',
      'r',
    );
    sandbox.start([debian('bin/ovn-northd'), `--ovnnb-db=${nb.address}`, `--ovnsb-db=${sb.address}`]);
    for (let s = 0; s < 10; s++) await nbctl(switchCommands(s, 30));
    await nbctl('--wait=sb', 'sync');
    const first = await logicalFlows(sandbox, sb.address);
    await sb.appctl('ovsdb-server/compact');
    await sb.appctl('ovsdb-server/reconnect');
    await nbctl('--wait=sb', 'ls-del', 's3', '--', 'lsp-del', 'p4_1');
    return [first, await logicalFlows(sandbox, sb.address)];
  });
  expect([whole.length, less.length]).toEqual([22, 20]);
  expect(whole.join().split('\n').length).toBeGreaterThan(2000);
});

test('ovn-controller, under its role, takes over a chassis whose Encap it does not own', async () => {
  const owner = await onBoth(async (sandbox, start) => {
    const { key, cert, ca, id } = (await makePki(sandbox, ['chassis'])).chassis;
    const tls = ['-p', key, '-c', cert, '-C', ca];
    const sb = await start('sb', SB, '--remote=db:OVN_Southbound,SB_Global,connections', ...tls);
    const [nb, local] = [await start('nb', NB), await start('local', debian('share/openvswitch/vswitch.ovsschema'))];
    const sbctl = (...args) => sandbox.run(debian('bin/ovn-sbctl'), `--db=${sb.address}`, '--timeout=60', ...args);
    const column = async (table, name) => (await sbctl('--bare', `--columns=${name}`, 'list', table)).trim();
    sandbox.start([debian('bin/ovn-northd'), `--ovnnb-db=${nb.address}`, `--ovnsb-db=${sb.address}`]);
    await until(() => column('RBAC_Role', 'name'));
    await sbctl('set-connection', 'role=ovn-controller', 'pssl:0:127.0.0.1');
    const port = await until(async () => /bound_port=(\d+)/.exec(await column('Connection', 'status'))?.[1]);
    // This Encap has no chassis_name, so the controller replaces it, and it becomes garbage.
    const encap = '-- --id=@e create Encap type=geneve ip=127.0.0.2'.split(' ');
    await sbctl(encap, '--', 'create', 'Chassis', `name="${id}"`, 'hostname=host', 'encaps=@e');
    await startController(sandbox, local, id, port, tls);
    await until(() => column('Chassis_Private', 'name'));
    return (await column('Encap', 'chassis_name')).replace(id, 'the controller');
  });
  expect(owner).toBe('the controller');
});
