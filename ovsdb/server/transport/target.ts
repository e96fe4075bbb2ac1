// Open vSwitch's way of writing where to listen and where to connect.

import { isIP } from 'node:net';
import { resolve } from 'node:path';
import { OvsdbError, quote } from '../../values/error.js';

const DEFAULT_PORT = 6640;

export type Target = { isPassive: boolean } & (
  | { transport: 'unix'; path: string }
  | { transport: 'tcp' | 'ssl'; host: string; port: number }
);

export const badRemote = (text: string, fault: string): OvsdbError =>
  new OvsdbError('invalid parameters', `the remote ${quote(text)} ${fault}`);

/** A relative path starts from `folder`. */
export function parseTarget(text: string, folder: string): Target {
  const [, passive, transport, rest] = /^(p?)(unix|tcp|ssl):(.*)$/s.exec(text) ?? [];
  if (!transport) throw badRemote(text, 'starts with none of punix:, ptcp:, pssl:, unix:, tcp:, ssl: and db:');
  const isPassive = passive === 'p';
  if (transport === 'unix') {
    if (!/^[^\0]+$/.test(rest)) throw badRemote(text, 'needs a path');
    return { isPassive, transport, path: resolve(folder, rest) };
  }
  const pattern = isPassive
    ? /^(?<port>\d*)(?::(?:\[(?<inner>[^\]]+)\]|(?<plain>[^:[\]]*)))?$/
    : /^(?:\[(?<inner>[^\]]+)\]|(?<plain>[^:[\]]+))(?::(?<port>\d*))?$/;
  const groups = pattern.exec(rest)?.groups;
  const port = Number(groups?.port || DEFAULT_PORT);
  if (!groups || port > 65_535 || (groups.inner && !isIP(groups.inner))) {
    throw badRemote(
      text,
      `must end in ${isPassive ? 'PORT[:IP]' : 'HOST[:PORT]'}, with brackets around an IPv6 address`,
    );
  }
  return { isPassive, transport: transport as 'tcp' | 'ssl', host: groups.inner || groups.plain || '0.0.0.0', port };
}
