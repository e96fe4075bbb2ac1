// Parses the command line as getopt_long parses ovsdb-server's: a long option may be abbreviated, and an optional
// argument must be in the same word as its option. Node's `parseArgs` does neither.

import { resolve } from 'node:path';
import type { EtcdOptions } from '../cluster/options.js';
import { LEAST_LEASE_SECONDS, LONGEST_LEASE_SECONDS } from '../cluster/timers.js';
import type { TlsOptions } from '../transport/tls-options.js';
import { parseCompactionSize, parseMemorySize } from './size.js';

/** The parsed command line. help.ts describes each option. */
export interface Options {
  databases: string[];
  remotes: string[];
  /** The argument of each `--verbose`, in order. */
  levels: string[];
  tls: TlsOptions;
  etcd: EtcdOptions;
  /** The heap's size limit, from `--max-memory`. */
  maxBytes: number;
  threads?: number;
  configFile?: string;
  createFrom?: string;
  /** The argument of `--print-typescript`. */
  typescriptOf?: string;
  run?: string;
  unixctl?: string;
  /** `undefined` for no pidfile, or an empty string for the default path. */
  pidfile?: string;
  /** `undefined` for no log file, or an empty string for the default path. */
  logFile?: string;
  syslog?: { host: string; port: number };
  syncFrom?: string;
  /** The argument of `--sync-exclude-tables`. */
  excluded?: string;
  flags: Set<Flag>;
}

/** The options that take no argument. `no-self-confinement` is accepted for compatibility, and has no effect. */
const FLAGS = [
  'active',
  'detach',
  'disable-file-column-diff',
  'help',
  'monitor',
  'no-chdir',
  'no-dbs',
  'no-self-confinement',
  'overwrite-pidfile',
  'set-damage-aside',
  'version',
] as const;
type Flag = (typeof FLAGS)[number];

/** The TLS options, each with the member of `Options.tls` that it sets. */
const TLS = {
  'private-key': 'privateKey',
  certificate: 'certificate',
  'ca-cert': 'caCert',
  'bootstrap-ca-cert': 'bootstrapCaCert',
  'peer-ca-cert': 'peerCaCert',
  'ssl-protocols': 'protocols',
  'ssl-ciphers': 'ciphers',
  'ssl-ciphersuites': 'ciphersuites',
  'ssl-server-name': 'serverName',
} as const;
/** The options whose argument is stored as it is, each with the member of `Options` that it sets. */
const TEXTS = {
  'config-file': 'configFile',
  'create-from': 'createFrom',
  'print-typescript': 'typescriptOf',
  run: 'run',
  unixctl: 'unixctl',
  'sync-from': 'syncFrom',
  'sync-exclude-tables': 'excluded',
} as const;
/** The long name of each one-letter option. */
const SHORT: Record<string, string> = {
  p: 'private-key',
  c: 'certificate',
  C: 'ca-cert',
  v: 'verbose',
  h: 'help',
  V: 'version',
};

export const PASSWORD_VARIABLE = 'CUCKOO_ETCD_PASSWORD';
const NO_SECRETS = `anyone can read a command line, so use --etcd-password-file or ${PASSWORD_VARIABLE}`;

/** The options that are refused, each with the reason or with what to do instead. */
const UNSUPPORTED: Record<string, string> = {
  'etcd-password': NO_SECRETS,
  user: 'start it as that user',
  record: 'sessions cannot be recorded',
  replay: 'sessions cannot be replayed',
  service: 'it is no Windows service',
  'service-monitor': 'it is no Windows service',
};

type Setter = (options: Options, value: string) => unknown;

function parseSyslog(name: string, text: string): Options['syslog'] {
  const [, inner, plain, port] = /^(?:\[(.+)\]|([^:]+)):(\d{1,5})$/.exec(text) ?? [];
  if (port) return { host: inner ?? plain, port: Number(port) };
  throw new Error(`--${name} needs HOST:PORT, not ${JSON.stringify(text)}`);
}

/** The options whose argument is optional. Without one, the setter gets an empty string. */
const OPTIONAL: Record<string, Setter> = {
  verbose: ({ levels }, spec) => levels.push(spec || 'dbg'),
  pidfile: (options, pidfile) => Object.assign(options, { pidfile }),
  'log-file': (options, logFile) => Object.assign(options, { logFile }),
};

/** The options that require an argument. */
const REQUIRED: Record<string, Setter> = {
  ...Object.fromEntries(
    Object.entries(TEXTS).map(([name, key]): [string, Setter] => [
      name,
      (options, value) => Object.assign(options, { [key]: value }),
    ]),
  ),
  ...Object.fromEntries(
    Object.entries(TLS).map(([name, key]): [string, Setter] => [
      name,
      ({ tls }, value) => Object.assign(tls, { [key]: value }),
    ]),
  ),
  'etcd-ca-cert': ({ etcd }, path) => Object.assign(etcd, { caCert: resolve(path) }),
  'etcd-certificate': ({ etcd }, path) => Object.assign(etcd, { certificate: resolve(path) }),
  'etcd-private-key': ({ etcd }, path) => Object.assign(etcd, { privateKey: resolve(path) }),
  'etcd-password-file': ({ etcd }, path) => Object.assign(etcd, { passwordFile: resolve(path) }),
  'etcd-lease'({ etcd }, seconds) {
    etcd.leaseSeconds = /^\d+$/.test(seconds) ? Number(seconds) : 0;
    if (etcd.leaseSeconds >= LEAST_LEASE_SECONDS && etcd.leaseSeconds <= LONGEST_LEASE_SECONDS) return;
    throw new Error(
      `--etcd-lease takes ${LEAST_LEASE_SECONDS} to ${LONGEST_LEASE_SECONDS} seconds, not ${JSON.stringify(seconds)}`,
    );
  },
  'etcd-compaction-size': ({ etcd }, size) => Object.assign(etcd, { compactionBytes: parseCompactionSize(size) }),
  'etcd-user'({ etcd }, user) {
    if (user.includes(':')) throw new Error(`--etcd-user takes only a name: ${NO_SECRETS}`);
    etcd.user = user;
  },
  remote: ({ remotes }, remote) => remotes.push(remote),
  'max-memory': (options, size) => Object.assign(options, { maxBytes: parseMemorySize(size) }),
  threads(options, count) {
    if (!/^\d+$/.test(count) || Number(count) > 64)
      throw new Error(`--threads takes 0 to 64, not ${JSON.stringify(count)}`);
    options.threads = Number(count);
  },
  'syslog-target': (options, target) => Object.assign(options, { syslog: parseSyslog('syslog-target', target) }),
  'syslog-method'(options, method) {
    if (method.startsWith('udp:')) options.syslog = parseSyslog('syslog-method', method.slice('udp:'.length));
    else if (method !== 'null') throw new Error(`--syslog-method=${method} is not supported: use udp:IP:PORT or null`);
  },
};

const NAMES = [...FLAGS, ...[OPTIONAL, REQUIRED, UNSUPPORTED].flatMap(Object.keys)];

/**
 * An abbreviation means one of these only if it fits no other option, so that `--pri` is `--private-key`, for example.
 */
const YIELDING = ['print-typescript', 'ssl-ciphersuites'];

/** Expands a long option's name, which may be abbreviated. Throws if it is unknown or ambiguous. */
function complete(word: string): string {
  const all = NAMES.includes(word) ? [word] : NAMES.filter((name) => word && name.startsWith(word));
  const preferred = all.filter((name) => !YIELDING.includes(name));
  const names = preferred.length > 0 ? preferred : all;
  if (names.length === 1) return names[0];
  throw new Error(
    names.length
      ? `--${word} could be --${names.join(' or --')}`
      : `there is no option --${word} (use --help for help)`,
  );
}

/** Splits a word such as `--remote=X` or `-vX` into the option's full name and its argument, if the word has one. */
function split(word: string): [string, string | undefined] {
  const [, long, value] = /^--([^=]*)(?:=(.*))?$/s.exec(word) ?? [];
  if (long !== undefined) return [complete(long), value];
  if (!Object.hasOwn(SHORT, word[1])) throw new Error(`there is no option ${word.slice(0, 2)} (use --help for help)`);
  return [SHORT[word[1]], word.slice(2) || undefined];
}

/** Throws if there is a configuration file, and an argument that says what only that file may. */
function checkConfigFile({ configFile, databases, remotes, syncFrom, excluded, flags }: Options): void {
  const given = Object.entries({
    'a database argument': databases.length > 0,
    '--remote': remotes.length > 0,
    '--sync-from': syncFrom !== undefined,
    '--sync-exclude-tables': excluded !== undefined,
    '--active': flags.has('active'),
  }).find(([, isGiven]) => isGiven);
  if (configFile !== undefined && given) throw new Error(`--config-file and ${given[0]} are mutually exclusive`);
}

/**
 * Parses the arguments that follow the command's name. Throws an `Error` with a message for the user if any is wrong.
 */
export function parseOptions(args: readonly string[]): Options {
  const options: Options = {
    databases: [],
    remotes: [],
    levels: [],
    tls: {},
    etcd: {},
    maxBytes: 2 ** 32,
    flags: new Set(),
  };
  const words = [...args];
  for (let word = words.shift(); word !== undefined && word !== '--'; word = words.shift()) {
    if (!/^-./.test(word)) {
      options.databases.push(word);
      continue;
    }
    const [name, given] = split(word);
    if (name in UNSUPPORTED) throw new Error(`--${name} is not supported: ${UNSUPPORTED[name]}`);
    if (name in OPTIONAL) {
      OPTIONAL[name](options, given ?? '');
    } else if (name in REQUIRED) {
      const value = given ?? words.shift();
      if (value === undefined) throw new Error(`--${name} needs an argument`);
      REQUIRED[name](options, value);
    } else {
      if (given !== undefined) throw new Error(`--${name} takes no argument`);
      options.flags.add(name as Flag);
    }
  }
  options.databases.push(...words);
  checkConfigFile(options);
  if (options.createFrom !== undefined && options.databases.length > 1)
    throw new Error('--create-from needs exactly one database');
  return options;
}
