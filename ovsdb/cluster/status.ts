// The text that the control command `cluster/status` prints, which is laid out as ovsdb-server's.

import type { Membership } from '../engine/log.js';
import { EtcdFault } from './etcd/fault.js';
import type { KeyValue } from './etcd/messages.js';
import type { Keyspace } from './keyspace.js';
import { under } from './layout.js';

const short = (uuid: string): string => uuid.slice(0, 4);

function describeServer({ key, value }: KeyValue, prefix: string, ownSid: string): string {
  const sid = key.slice(prefix.length);
  const [, host = '?', pid = '?'] = /^\{"host":"([^"]*)","pid":(\d+)/.exec(value.toString()) ?? [];
  return `    ${short(sid)} (${short(sid)} on ${host}, pid ${pid})${sid === ownSid ? ' (self)' : ''}`;
}

/** `leader` is the leader's id, if that is known. No servers are listed if etcd does not answer. */
export async function describeCluster(
  keyspace: Keyspace,
  member: Omit<Membership, 'describe'> & { readonly fault: string | undefined },
  leader: string | undefined,
  imageIndex: number | undefined,
): Promise<string> {
  const { keys, etcd, name } = keyspace;
  const servers = await keyspace.read([under(keys.servers)], etcd.timers.quickCallMs).then(
    ({ found }) => found[0],
    (error) => (error instanceof EtcdFault ? [] : Promise.reject(error)),
  );
  const { sid, cid, isConnected, isLeader } = member;
  const otherLeader = leader && leader !== sid && isConnected ? short(leader) : 'unknown';
  const lines = [
    short(sid),
    `Name: ${name}`,
    `Cluster ID: ${short(cid)} (${cid})`,
    `Server ID: ${short(sid)} (${sid})`,
    `Status: ${isConnected ? 'cluster member' : `disconnected from the cluster (${member.fault})`}`,
    `Role: ${isLeader ? 'leader' : 'follower'}`,
    `Leader: ${isLeader ? 'self' : otherLeader}`,
    `Log: [${imageIndex}, ${member.index}]`,
    `Etcd: ${etcd.members.map((address) => (address === etcd.member ? `${address} (in use)` : address)).join(' ')}`,
    'Servers:',
    ...servers.map((server) => describeServer(server, keys.servers, sid)),
  ];
  return `${lines.join('\n')}\n`;
}
