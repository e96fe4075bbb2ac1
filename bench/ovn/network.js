// The logical network of the OVN benchmark, and which machine (chassis) has which of its ports.
//
// A tenant has 400 ports on 20 switches, and a port group with ACLs. Its ports are on 4 chassis. One more port group
// has every port, and an address set has as many outside addresses. Guests are the ports that come and go.

import { times, uuidOf } from '../ovsdb/data.js';

export const [NORTHBOUND, SOUTHBOUND] = ['OVN_Northbound', 'OVN_Southbound'];
export const PORTS_PER_CHASSIS = 100;
export const GUESTS = 6;
const [TENANT_PORTS, TENANT_SWITCHES] = [400, 20];

/** The numbers of ports and of chassis: 20,000 and 200 at a scale of 1. There are always two tenants or more. */
export function sizeAt(/** @type {number} */ scale) {
  const ports = TENANT_PORTS * Math.max(2, Math.round(50 * scale));
  return { ports, chassis: ports / PORTS_PER_CHASSIS };
}

/** @typedef {ReturnType<typeof sizeAt>} Size */

export const portName = (port) => `port-${port}`;
export const switchName = (number) => `switch-${number}`;
export const switchOf = (port) => Math.floor(port / TENANT_PORTS) * TENANT_SWITCHES + (port % TENANT_SWITCHES);
export const chassisName = (chassis) => `chassis-${chassis}`;
export const chassisUuid = (chassis) => ['uuid', uuidOf(chassis)];
export const byName = (name) => [['name', '==', name]];

const ipOf = (prefix, n) => `${prefix}.${n >> 8}.${n & 255}`;
const macOf = (n) => `0a0000${n.toString(16).padStart(6, '0')}`.match(/../g).join(':');
const portUuid = (port) => ['uuid', uuidOf(port)];

function insertPort(port, name, ip) {
  const addresses = `${macOf(port)} ${ip}`;
  const row = { name, addresses, port_security: addresses };
  return { op: 'insert', table: 'Logical_Switch_Port', uuid: uuidOf(port), row };
}

function insertPortGroup(name, ports, matches) {
  const acls = matches.map((match, n) => ({
    op: 'insert',
    table: 'ACL',
    'uuid-name': `${name}_${n}`,
    row: {
      direction: 'to-lport',
      priority: 1000 + n,
      match: `outport == @${name} && ${match}`,
      action: 'allow-related',
    },
  }));
  const row = {
    name,
    ports: ['set', ports.map(portUuid)],
    acls: ['set', acls.map((acl) => ['named-uuid', acl['uuid-name']])],
  };
  return [...acls, { op: 'insert', table: 'Port_Group', row }];
}

/** The operations that fill an empty northbound database. @param {Size} size */
export function northboundRows(size) {
  const ports = times(size.ports, (port) => port);
  const tenants = times(size.ports / TENANT_PORTS, (n) => ports.slice(n * TENANT_PORTS, (n + 1) * TENANT_PORTS));
  const insertSwitch = (own, number) => ({
    op: 'insert',
    table: 'Logical_Switch',
    row: { name: switchName(number), ports: ['set', own.filter((port) => switchOf(port) === number).map(portUuid)] },
  });
  const outside = { name: 'outside', addresses: ['set', ports.map((n) => ipOf('172.16', n))] };
  return [
    { op: 'insert', table: 'NB_Global', row: { nb_cfg: 1 } },
    { op: 'insert', table: 'Address_Set', row: outside },
    ...ports.map((port) => insertPort(port, portName(port), ipOf('10.0', port))),
    ...insertPortGroup('all', ports, ['ip4.src == $all_ip4 && icmp4', 'ip4.src == $outside && tcp.dst == 443']),
    ...tenants.flatMap((own, tenant) => [
      ...times(TENANT_SWITCHES, (n) => insertSwitch(own, tenant * TENANT_SWITCHES + n)),
      ...insertPortGroup(`tenant${tenant}`, own, [`ip4.src == $tenant${tenant}_ip4`]),
    ]),
  ];
}

/**
 * A guest, with the northbound operations by which it `comes` and `goes`. Each has a switch to itself among the guests,
 * so their southbound transactions can be replayed in any order. Its chassis belongs to another tenant than its switch,
 * and so has to ask for that switch's rows.
 * @param {Size} size @param {number} number Below `GUESTS`.
 */
export function guestOf(size, number) {
  const [port, name, ip] = [size.ports + number, `guest-${number}`, ipOf('10.200', number)];
  const chassis = Math.floor((number * size.chassis) / GUESTS);
  const nextTenant = (switchOf(chassis * PORTS_PER_CHASSIS) + TENANT_SWITCHES) % (switchOf(size.ports - 1) + 1);
  const onSwitch = switchName(nextTenant + number);
  const mutate = (table, owner, mutator) => ({
    op: 'mutate',
    table,
    where: byName(owner),
    mutations: [['ports', mutator, portUuid(port)]],
  });
  const membership = (mutator) => [mutate('Logical_Switch', onSwitch, mutator), mutate('Port_Group', 'all', mutator)];
  return {
    name,
    chassis,
    onSwitch,
    /** Text that is in every client's update when the guest comes or goes, as an element of an address set. */
    mark: `"${ip}"`,
    comes: [insertPort(port, name, ip), ...membership('insert')],
    goes: membership('delete'),
  };
}

/** The southbound operations by which a chassis registers itself. */
export function registration(/** @type {number} */ chassis) {
  const name = chassisName(chassis);
  const encap = { type: 'geneve', ip: ipOf('192.168', chassis), chassis_name: name };
  const row = { name, hostname: name, encaps: ['named-uuid', `encap${chassis}`] };
  return [
    { op: 'insert', table: 'Encap', 'uuid-name': `encap${chassis}`, row: encap },
    { op: 'insert', table: 'Chassis', uuid: uuidOf(chassis), row },
    { op: 'insert', table: 'Chassis_Private', row: { name, chassis: chassisUuid(chassis) } },
  ];
}

/** The operation that changes columns of the Port_Binding with this UUID. */
export const updateBinding = (uuid, row) => ({
  op: 'update',
  table: 'Port_Binding',
  where: [['_uuid', '==', uuid]],
  row,
});
