// A logical network for OVN, and the flows that ovn-northd makes of it.

import { debian } from '../support/debian.js';

export const NB = debian('share/ovn/ovn-nb.ovsschema');
export const SB = debian('share/ovn/ovn-sb.ovsschema');

const hex = (n) => n.toString(16).padStart(2, '0');

/** ovn-nbctl's arguments for a switch on the router r, with its ports, a port group, an ACL and a load balancer. */
export function switchCommands(s, ports) {
  const names = Array.from({ length: ports }, (_, p) => `p${s}_${p}`);
  return [
    `ls-add s${s}`,
    `set Logical_Switch s${s} other_config:requested-tnl-key=${s + 10}`,
    `lrp-add r r${s} 02:00:00:00:${hex(s)}:ff 10.0.${s}.1/24`,
    `lsp-add s${s} up${s} -- lsp-set-type up${s} router -- lsp-set-addresses up${s} router -- lsp-set-options up${s} router-port=r${s}`,
    ...names.map(
      (name, p) =>
        `lsp-add s${s} ${name} -- lsp-set-addresses ${name} 02:00:00:00:${hex(s)}:${hex(p)}~10.0.${s}.${p + 2}`,
    ),
    `pg-add g${s} ${names.slice(0, 5).join(' ')}`,
    `acl-add g${s} to-lport 100 tcp.dst==22 allow-related`,
    `lb-add b${s} 172.16.0.${s + 1}:80 10.0.${s}.2:80 -- ls-lb-add s${s} b${s}`,
  ].flatMap((command) => ['--', ...command.split(' ').map((word) => word.replace('~', ' '))]);
}

/** Without UUIDs, and in an order that does not depend on them. */
export async function logicalFlows(sandbox, address) {
  const listing = await sandbox.run(debian('bin/ovn-sbctl'), `--db=${address}`, 'lflow-list');
  return listing
    .replace(/ \([\da-f-]{36}\)/g, '')
    .split(/^(?=Datapath)/m)
    .map((pipeline) => pipeline.split('\n').sort().join('\n'))
    .sort();
}

/**
 * Starts ovn-controller for the chassis `id`. `local` serves its switch's database, and `port` the southbound one by
 * TLS.
 */
export async function startController(sandbox, local, id, port, tls) {
  const settings = {
    'system-id': id,
    hostname: 'host',
    'ovn-remote': `ssl:127.0.0.1:${port}`,
    'ovn-encap-type': 'geneve',
    'ovn-encap-ip': '127.0.0.2',
  };
  await sandbox.run(
    [debian('bin/ovs-vsctl'), `--db=${local.address}`, ...'--no-wait init -- set Open_vSwitch .'.split(' ')],
    Object.entries(settings).map(([name, value]) => `external_ids:${name}="${value}"`),
  );
  sandbox.start([debian('bin/ovn-controller'), local.address, ...tls]);
}
