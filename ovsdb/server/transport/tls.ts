// TLS as Open vSwitch uses it: both sides show a certificate from one authority, and names are not checked.

import { constants, X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, linkSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import type { Socket } from 'node:net';
import { resolve } from 'node:path';
import type { SecureContextOptions, SecureVersion, TLSSocket } from 'node:tls';
import type { Logger } from '../../../bindings/diagnostics/index.js';
import { quote } from '../../values/error.js';

const HANDSHAKE_MS = 10_000;
const VERSIONS = ['TLSv1', 'TLSv1.1', 'TLSv1.2', 'TLSv1.3'] as const;
const WITHOUT = [constants.SSL_OP_NO_TLSv1, constants.SSL_OP_NO_TLSv1_1, constants.SSL_OP_NO_TLSv1_2, 0];

/** Paths of PEM files, but for the last two. Each may instead be `db:DATABASE,TABLE,COLUMN`, which holds it. */
export interface TlsOptions {
  privateKey?: string;
  certificate?: string;
  /** Of the authority that peers' certificates must come from, or `none` to accept any peer. */
  caCert?: string;
  /** As `caCert`; but if the file is missing, the first outgoing connection's peer supplies it. */
  bootstrapCaCert?: string;
  /** More certificates to send, for peers that bootstrap. */
  peerCaCert?: string;
  /** Such as `TLSv1.2,TLSv1.3`, the default. */
  protocols?: string;
  /** In OpenSSL's notation. */
  ciphers?: string;
}

export const TLS_OPTIONS = [
  'privateKey',
  'certificate',
  'caCert',
  'bootstrapCaCert',
  'peerCaCert',
  'protocols',
  'ciphers',
] as const;

/** Loaded on first use: most servers never need it. */
const tls = (): typeof import('node:tls') => process.getBuiltinModule('node:tls');

export function parseProtocols(text = 'TLSv1.2,TLSv1.3'): SecureContextOptions {
  const chosen = text
    .split(/[\s,]+/)
    .filter(Boolean)
    .map((word) => {
      const index = VERSIONS.findIndex((version) => version.toLowerCase() === word.toLowerCase());
      if (index < 0) throw new Error(`the TLS protocol ${quote(word)} is none of ${VERSIONS.join(', ')}`);
      return index;
    });
  if (chosen.length === 0) throw new Error('the list of TLS protocols is empty');
  const [minVersion, maxVersion]: SecureVersion[] = [VERSIONS[Math.min(...chosen)], VERSIONS[Math.max(...chosen)]];
  const gaps = WITHOUT.reduce((all, flag, index) => (chosen.includes(index) ? all : all | flag), 0);
  return { minVersion, maxVersion, secureOptions: gaps | constants.SSL_OP_NO_TICKET };
}

export function commonName(socket: Socket): string | undefined {
  const { authorized } = socket as TLSSocket;
  return authorized ? [(socket as TLSSocket).getPeerCertificate().subject?.CN].flat()[0] : undefined;
}

interface Loaded {
  /** Changes when an option or a file does. */
  readonly signature: string;
  /** Changes when the authority does. */
  readonly trust: string;
  readonly context: SecureContextOptions;
  readonly verifies: boolean;
  /** Where the authority's certificate is to be saved, if it is not known yet. */
  readonly wanted: string | undefined;
}

/** Reads its options and files anew whenever they have changed, so that certificates can be replaced while it runs. */
export class Tls {
  readonly #options: () => TlsOptions;
  readonly #log: Logger;
  readonly #folder = process.cwd();
  #loaded: Loaded | undefined;

  constructor(options: () => TlsOptions, log: Logger) {
    this.#options = options;
    this.#log = log;
  }

  /** Throws what keeps it from working. */
  check(): Loaded {
    const options = this.#options();
    const { privateKey, certificate, caCert, bootstrapCaCert, peerCaCert } = options;
    const authority = caCert ?? bootstrapCaCert;
    if (!privateKey || !certificate || !authority) {
      throw new Error(
        'TLS needs a private key, a certificate and a CA certificate (--private-key, --certificate, --ca-cert)',
      );
    }
    const verifies = authority !== 'none';
    const [key, cert, ca, extra] = [privateKey, certificate, verifies ? authority : undefined, peerCaCert].map(
      (path) => path && resolve(this.#folder, path),
    );
    const fileStats = [key, cert, ca, extra].map((path) => {
      const stats = path ? statSync(path, { throwIfNoEntry: false }) : undefined;
      return [stats?.ino, stats?.ctimeMs, stats?.size];
    });
    const signature = JSON.stringify([options, fileStats]);
    if (this.#loaded?.signature === signature) return this.#loaded;
    const trust = JSON.stringify([ca, fileStats[2]]);
    const wanted = ca && !caCert && !existsSync(ca) ? ca : undefined;
    try {
      const context = readContext(key as string, [cert, extra], wanted ? undefined : ca, options);
      this.#loaded = { signature, trust, context, verifies, wanted };
    } catch (error) {
      // A key is replaced a moment before its certificate. But trust that has been taken away must not linger.
      if (this.#loaded?.trust !== trust) throw error;
      this.#log.err(`the last good TLS settings stay in use: ${(error as Error).message}`);
      this.#loaded = { ...this.#loaded, signature };
    }
    return this.#loaded;
  }

  /** Calls `accept` only for a peer that has proved itself. */
  accept(socket: Socket, accept: (socket: Socket) => void): void {
    const loaded = this.check();
    if (loaded.wanted) throw new Error(`no peer can be verified until ${loaded.wanted} has been bootstrapped`);
    const { context, verifies } = loaded;
    const options = { ...context, requestCert: verifies, rejectUnauthorized: verifies, handshakeTimeout: HANDSHAKE_MS };
    const server = tls().createServer({ ...options, allowHalfOpen: true }, accept);
    server.on('tlsClientError', (error, secure) => {
      this.#log.warn(`a peer was refused: ${secure.authorizationError ?? error.message}`);
      secure.destroy();
    });
    server.emit('connection', socket);
  }

  async connect(socket: Socket): Promise<Socket> {
    const { context, verifies, wanted } = this.check();
    const secure = tls().connect({
      ...context,
      socket,
      rejectUnauthorized: verifies && !wanted,
      checkServerIdentity: () => undefined,
    });
    secure.on('error', () => {});
    const timer = setTimeout(() => secure.destroy(new Error('the TLS handshake has timed out')), HANDSHAKE_MS);
    const closed = once(secure, 'close').then(() => Promise.reject(new Error('the peer has closed the connection')));
    await Promise.race([once(secure, 'secureConnect'), closed]).finally(() => clearTimeout(timer));
    if (!wanted) return secure;
    try {
      saveAuthority(secure, wanted);
    } finally {
      secure.destroy();
    }
    throw new Error(`the CA certificate has been saved in ${wanted}, and the next connection will be verified`);
  }
}

function readContext(
  key: string,
  chain: (string | undefined)[],
  ca: string | undefined,
  { protocols, ciphers = 'HIGH:!aNULL:!MD5' }: TlsOptions,
): SecureContextOptions {
  const context = {
    key: readFileSync(key),
    cert: chain.flatMap((path) => (path ? readCertificates(path) : [])).join('\n'),
    // Never left out, which would trust the public authorities.
    ca: ca ? readCertificates(ca) : [],
    ciphers,
    ...parseProtocols(protocols),
  };
  try {
    tls().createSecureContext(context);
    return context;
  } catch (error) {
    throw new Error(
      `the key ${key}, the certificate ${chain[0]} and the ciphers ${ciphers} do not work together: ${(error as Error).message}`,
    );
  }
}

function readCertificates(path: string): string[] {
  const found = readFileSync(path, 'latin1').match(/-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g);
  if (found) return found;
  throw new Error(`${path} holds no certificate in PEM`);
}

function saveAuthority(secure: TLSSocket, path: string): void {
  let last = secure.getPeerCertificate(true);
  while (last.issuerCertificate && last.issuerCertificate !== last) last = last.issuerCertificate;
  const root = new X509Certificate(last.raw);
  if (!root.checkIssued(root) || !root.verify(root.publicKey))
    throw new Error('the peer has not sent its CA certificate');
  // Whole or not at all, and never over one that has appeared meanwhile.
  const tempPath = `${path}.${process.pid}`;
  try {
    writeFileSync(tempPath, root.toString(), { mode: 0o444, flush: true });
    linkSync(tempPath, path);
  } finally {
    rmSync(tempPath, { force: true });
  }
}
