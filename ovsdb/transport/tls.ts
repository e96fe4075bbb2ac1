// TLS as Open vSwitch uses it: each side presents a certificate from a shared certificate authority (CA), and host
// names are not checked.

import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, linkSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import type { Socket } from 'node:net';
import { resolve } from 'node:path';
import type { SecureContextOptions, TLSSocket } from 'node:tls';
import type { Logger } from '../../bindings/diagnostics/index.js';
import { peerName } from './sockets.js';
import type { TlsOptions } from './tls-options.js';
import { policyOf } from './tls-policy.js';

const HANDSHAKE_MS = 10_000;

/** Returns `node:tls`, which is loaded on first use because most servers never need it. */
const tls = (): typeof import('node:tls') => process.getBuiltinModule('node:tls');

/** The common name in the peer's certificate, or `undefined` unless the peer has been verified by TLS. */
export function commonName(socket: Socket): string | undefined {
  const { authorized } = socket as TLSSocket;
  return authorized ? [(socket as TLSSocket).getPeerCertificate().subject?.CN].flat()[0] : undefined;
}

/** The TLS settings as they were last read from the options and their files. */
interface LoadedSettings {
  /** Text that changes whenever an option or one of the files does. */
  readonly settingsVersion: string;
  /** Text that changes whenever the CA certificate's path or file does. */
  readonly authorityVersion: string;
  readonly context: SecureContextOptions;
  /** Whether peers' certificates are verified, which they are unless the CA certificate is `none`. */
  readonly verifies: boolean;
  /** Where to save the CA certificate, if it has yet to be bootstrapped from a peer. */
  readonly bootstrapPath: string | undefined;
}

/**
 * Performs the TLS handshakes of incoming and outgoing connections. Before each, it reloads the options and files if
 * they have changed, so that certificates can be replaced while the server runs.
 */
export class Tls {
  readonly #options: () => TlsOptions;
  readonly #log: Logger;
  readonly #folder = process.cwd();
  #loaded: LoadedSettings | undefined;

  constructor(options: () => TlsOptions, log: Logger) {
    this.#options = options;
    this.#log = log;
  }

  /** Returns the current settings, reloading them if they have changed. Throws if there are no usable settings. */
  check(): LoadedSettings {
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
    const settingsVersion = JSON.stringify([options, fileStats]);
    if (this.#loaded?.settingsVersion === settingsVersion) return this.#loaded;
    const authorityVersion = JSON.stringify([ca, fileStats[2]]);
    const bootstrapPath = ca && !caCert && !existsSync(ca) ? ca : undefined;
    try {
      const context = readContext(key as string, [cert, extra], bootstrapPath ? undefined : ca, options);
      this.#loaded = { settingsVersion, authorityVersion, context, verifies, bootstrapPath };
    } catch (error) {
      // A key and its certificate are replaced one after the other, so for a moment they do not match, and the last
      // good settings stay in use. That is not done if the CA has changed, because the old CA must no longer be
      // trusted.
      if (this.#loaded?.authorityVersion !== authorityVersion) throw error;
      this.#log.err(`the last good TLS settings stay in use: ${(error as Error).message}`);
      // A file that could not be read, as in a shortage of descriptors, may be readable next time without changing.
      if (!(error as NodeJS.ErrnoException).syscall) this.#loaded = { ...this.#loaded, settingsVersion };
    }
    return this.#loaded;
  }

  /**
   * Runs the server's side of the handshake on `socket`, and calls `accept` with the TLS socket if it succeeds. A
   * failed handshake is logged and its socket destroyed. Throws if the settings allow no handshake.
   */
  accept(socket: Socket, accept: (socket: Socket) => void): void {
    const loaded = this.check();
    if (loaded.bootstrapPath)
      throw new Error(`no peer can be verified until ${loaded.bootstrapPath} has been bootstrapped`);
    const { context, verifies } = loaded;
    const options = { ...context, requestCert: verifies, rejectUnauthorized: verifies, handshakeTimeout: HANDSHAKE_MS };
    const peer = peerName(socket, 'ssl');
    // This TLS server never listens. It is made for this one socket, so that the handshake uses the current settings.
    const server = tls().createServer({ ...options, allowHalfOpen: true }, accept);
    server.on('tlsClientError', (error, secure) => {
      this.#log.warn(`${peer}: the peer was refused: ${describeRefusal(secure, error)}`);
      secure.destroy();
    });
    server.emit('connection', socket);
  }

  /**
   * Runs the client's side of the handshake on `socket`, and returns the TLS socket. A connection that bootstraps the
   * CA certificate is unverified, so it is closed and this rejects; the next attempt uses the saved certificate.
   */
  async connect(socket: Socket): Promise<Socket> {
    const { context, verifies, bootstrapPath } = this.check();
    const secure = tls().connect({
      ...context,
      socket,
      servername: this.#options().serverName,
      rejectUnauthorized: verifies && !bootstrapPath,
      checkServerIdentity: () => undefined,
    });
    // An error event without a listener would crash the process. Errors are reported by `once` below, and later by the
    // socket's user.
    secure.on('error', () => {});
    const timer = setTimeout(() => secure.destroy(new Error('the TLS handshake has timed out')), HANDSHAKE_MS);
    const closed = once(secure, 'close').then(() => Promise.reject(new Error('the peer has closed the connection')));
    await Promise.race([once(secure, 'secureConnect'), closed]).finally(() => clearTimeout(timer));
    if (!bootstrapPath) return secure;
    try {
      saveAuthority(secure, bootstrapPath);
    } finally {
      secure.destroy();
    }
    throw new Error(`the CA certificate has been saved in ${bootstrapPath}, and the next connection will be verified`);
  }
}

/** Says why a handshake has failed. */
function describeRefusal({ authorizationError }: TLSSocket, error: Error): string {
  // Node has no name for OpenSSL's newer verdicts on a certificate, which include those of the security level.
  if (String(authorizationError) === 'UNSPECIFIED')
    return 'its certificate is invalid, or too weak for the security level';
  return String(authorizationError ?? error.message).trim();
}

/** Reads the key and the certificates, and throws unless OpenSSL accepts them together with the ciphers. */
function readContext(
  key: string,
  chain: (string | undefined)[],
  ca: string | undefined,
  { protocols, ciphers, ciphersuites }: TlsOptions,
): SecureContextOptions {
  const context = {
    key: readFileSync(key),
    cert: chain.flatMap((path) => (path ? readCertificates(path) : [])).join('\n'),
    // `ca` must always be given, even if it is empty. Without it, Node would trust the public authorities.
    ca: ca ? readCertificates(ca) : [],
    ...policyOf(protocols, ciphers, ciphersuites),
  };
  try {
    tls().createSecureContext(context);
    return context;
  } catch (error) {
    const { message } = error as Error;
    const advice = /too (small|weak)/.test(message) ? '; replace it, or add a lower @SECLEVEL to the ciphers' : '';
    const parts = `the key ${key}, the certificate ${chain[0]} and the ciphers ${context.ciphers}`;
    throw new Error(`${parts} do not work together: ${message}${advice}`);
  }
}

function readCertificates(path: string): string[] {
  const found = readFileSync(path, 'latin1').match(/-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g);
  if (found) return found;
  throw new Error(`${path} holds no certificate in PEM`);
}

/** Saves the root of the peer's certificate chain at `path`. Throws unless that root is self-signed. */
function saveAuthority(secure: TLSSocket, path: string): void {
  let last = secure.getPeerCertificate(true);
  while (last.issuerCertificate && last.issuerCertificate !== last) last = last.issuerCertificate;
  const root = new X509Certificate(last.raw);
  if (!root.checkIssued(root) || !root.verify(root.publicKey))
    throw new Error('the peer has not sent its CA certificate');
  // Linking a finished temporary file makes the certificate appear whole or not at all. Unlike renaming, it never
  // replaces a file that has appeared in the meantime.
  const tempPath = `${path}.${process.pid}`;
  try {
    writeFileSync(tempPath, root.toString(), { mode: 0o444, flush: true });
    linkSync(tempPath, path);
  } finally {
    rmSync(tempPath, { force: true });
  }
}
