// Turns the TLS options `protocols`, `ciphers` and `ciphersuites`, which are written as for Open vSwitch, into Node's
// options.

import { constants } from 'node:crypto';
import type { SecureContextOptions } from 'node:tls';
import { quote } from '../values/error.js';

const VERSIONS = ['TLSv1', 'TLSv1.1', 'TLSv1.2', 'TLSv1.3'] as const;
const TLS_1_3 = VERSIONS.indexOf('TLSv1.3');
/** For each of `VERSIONS`, the OpenSSL flag that disables it. TLS 1.3 needs none, since `maxVersion` can exclude it. */
const DISABLE_FLAGS = [constants.SSL_OP_NO_TLSv1, constants.SSL_OP_NO_TLSv1_1, constants.SSL_OP_NO_TLSv1_2, 0];
const DEFAULT_CIPHERS = ['HIGH', '!aNULL', '!MD5'];
/** OpenSSL's level 2 demands 112 bits of security, and so RSA and Diffie-Hellman keys of at least 2048 bits. */
const DEFAULT_LEVEL = '@SECLEVEL=2';
/** The cipher suites of TLS 1.3 that OpenSSL enables by default, and then all of them. */
const DEFAULT_SUITES = ['TLS_AES_256_GCM_SHA384', 'TLS_CHACHA20_POLY1305_SHA256', 'TLS_AES_128_GCM_SHA256'];
const SUITES = [...DEFAULT_SUITES, 'TLS_AES_128_CCM_SHA256', 'TLS_AES_128_CCM_8_SHA256'];

/** Returns the indexes in `VERSIONS` of the versions that the `protocols` option allows. Throws if it is invalid. */
export function parseProtocols(text = 'TLSv1.2+'): number[] {
  const chosen = text
    .split(/[\s,]+/)
    .filter(Boolean)
    .flatMap((word) => {
      const ends = (word.endsWith('+') ? `${word.slice(0, -1)}-${VERSIONS.at(-1)}` : word)
        .split('-')
        .map((name) => VERSIONS.findIndex((version) => version.toLowerCase() === name.toLowerCase()));
      if (ends.length > 2 || ends.includes(-1)) {
        const ranges = 'nor a range such as TLSv1.2+ or TLSv1.2-TLSv1.3';
        throw new Error(`the TLS protocol ${quote(word)} is none of ${VERSIONS.join(', ')}, ${ranges}`);
      }
      return [...VERSIONS.keys()].slice(Math.min(...ends), Math.max(...ends) + 1);
    });
  if (chosen.length === 0) throw new Error('the list of TLS protocols is empty');
  return chosen;
}

/**
 * Splits the `ciphers` option into the entries of OpenSSL's list for TLS 1.2 and earlier, and the suites of TLS 1.3.
 * `list` is `undefined` if the option allows only suites. An option that only excludes ciphers, or only sets a security
 * level, applies to the defaults.
 */
function parseCiphers(text: string): { list: string[] | undefined; suites: string[] } {
  const entries = text.split(/[\s:,;]+/).filter(Boolean);
  const named = entries.filter((entry) => SUITES.includes(entry));
  const suites = (named.length > 0 ? named : DEFAULT_SUITES).filter(
    (suite) => !entries.includes(`!${suite}`) && !entries.includes(`-${suite}`),
  );
  // Node would pass every entry with this prefix to OpenSSL as a suite of TLS 1.3, even an exclusion.
  const list = entries.filter((entry) => !/^[!+-]?TLS_/.test(entry));
  const adds = (entry: string): boolean => !/^[!+@-]/.test(entry);
  if (!entries.some(adds)) return { list: [...DEFAULT_CIPHERS, ...list], suites };
  if (list.some(adds)) return { list, suites };
  if (named.length > 0) return { list: undefined, suites };
  throw new Error(`the TLS ciphers ${quote(text)} name no cipher that OpenSSL knows`);
}

/** Splits the `ciphersuites` option. Returns `undefined` if it names none, and throws if it has an unknown name. */
export function parseSuites(text = ''): string[] | undefined {
  const suites = text.split(/[\s:,]+/).filter(Boolean);
  const unknown = suites.find((suite) => !SUITES.includes(suite));
  if (unknown !== undefined) throw new Error(`the TLS 1.3 suite ${quote(unknown)} is none of ${SUITES.join(', ')}`);
  return suites.length > 0 ? suites : undefined;
}

/**
 * Returns Node's options that allow exactly these versions and ciphers. Throws if they are invalid, or allow nothing.
 */
export function policyOf(protocols: string | undefined, ciphers = '', ciphersuites?: string): SecureContextOptions {
  const { list, suites: implied } = parseCiphers(ciphers);
  const suites = parseSuites(ciphersuites) ?? implied;
  const versions = parseProtocols(protocols).filter((version) => (version === TLS_1_3 ? suites.length > 0 : list));
  if (versions.length === 0) throw new Error(`the TLS ciphers ${quote(ciphers)} suit none of the allowed protocols`);
  const level = ciphers.match(/@SECLEVEL=\d/g)?.at(-1) ?? DEFAULT_LEVEL;
  const gaps = DISABLE_FLAGS.reduce((all, flag, index) => (versions.includes(index) ? all : all | flag), 0);
  return {
    minVersion: VERSIONS[Math.min(...versions)],
    maxVersion: VERSIONS[Math.max(...versions)],
    secureOptions: gaps | constants.SSL_OP_NO_TICKET,
    // OpenSSL takes a level only in a list that has a cipher, even if no allowed version uses that list.
    ciphers: [...(list ?? DEFAULT_CIPHERS), level, ...suites].join(':'),
    // Without parameters, a server cannot use the DHE ciphers.
    dhparam: 'auto',
  };
}
