// Parses a target, which is Open vSwitch's notation for where to listen (`ptcp:6640`) or connect (`tcp:HOST:6640`).

import { isIP } from 'node:net';
import { resolve } from 'node:path';
import { OvsdbError, quote } from '../values/error.js';

const DEFAULT_PORT = 6640;

/** A parsed target. A passive target is one to listen on, and any other is one to connect to. */
export type Target = { isPassive: boolean } & (
  | { transport: 'unix'; path: string }
  | { transport: 'tcp' | 'ssl'; host: string; port: number }
);

/** A target, with the text that it was parsed from. */
export type NamedTarget = readonly [name: string, target: Target];

/** The error for an unusable remote. `fault` completes the sentence "the remote TEXT ...". */
export const badRemote = (text: string, fault: string): OvsdbError =>
  new OvsdbError('invalid parameters', `the remote ${quote(text)} ${fault}`);

/** Parses a target, or throws an `OvsdbError`. A Unix socket's relative path is resolved against `folder`. */
export function parseTarget(text: string, folder: string): Target {
  const [, passive, transport, rest] = /^(p?)(unix|tcp|ssl):(.*)$/s.exec(text) ?? [];
  if (!transport) throw badRemote(text, 'starts with none of punix:, ptcp:, pssl:, unix:, tcp:, ssl: and db:');
  const isPassive = passive === 'p';
  if (transport === 'unix') {
    if (!/^[^\0]+$/.test(rest)) throw badRemote(text, 'needs a path');
    return { isPassive, transport, path: resolve(folder, rest) };
  }
  // A passive target ends in PORT[:IP], and any other in HOST[:PORT]. `inner` is an IPv6 address inside brackets.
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

/** Parses the addresses of servers to connect to, given as an array or between commas. Duplicates are dropped. */
export function parseSources(sources: string | readonly string[], folder: string): NamedTarget[] {
  // A comma that no transport follows is part of a socket's path, or else is refused as part of a host.
  const texts = typeof sources === 'string' ? sources.trim().split(/\s*,\s*(?=\w+:)/) : sources;
  return Array.from(new Set(texts), (text) => {
    if (!/^(unix|tcp|ssl):/.test(text)) throw badRemote(text, 'starts with none of unix:, tcp: and ssl:');
    const target = parseTarget(text, folder);
    if (target.transport !== 'unix' && /[\s,]/.test(target.host))
      throw badRemote(text, 'has a comma or a space in its host');
    return [text, target];
  });
}
