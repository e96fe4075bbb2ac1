// The certificates and the password with which a server connects to etcd. Their files are read again whenever they are
// needed, so that they can be replaced while the server runs.

import { readFileSync } from 'node:fs';
import { createSecureContext, type SecureContextOptions } from 'node:tls';
import type { EtcdOptions } from '../options.js';
import { EtcdFault } from './fault.js';

/** After a refused login, the same password is not tried again for this long. The pause doubles each time. */
const [LEAST_PAUSE_MS, LONGEST_PAUSE_MS] = [1000, 16_000];

function readTls({ caCert, certificate, privateKey }: EtcdOptions): SecureContextOptions | undefined {
  if (!caCert && !certificate) return undefined;
  const [ca, cert, key] = [caCert, certificate, privateKey].map((path) => (path ? readFileSync(path) : undefined));
  if (ca && !ca.includes('-----END CERTIFICATE-----')) throw new Error(`${caCert} holds no certificate in PEM`);
  try {
    createSecureContext({ ca, cert, key });
  } catch (cause) {
    throw new Error(`${certificate} and ${privateKey} are no certificate and its key: ${(cause as Error).message}`, {
      cause,
    });
  }
  return { ca, cert, key };
}

const readPassword = ({ password, passwordFile }: EtcdOptions): string | undefined =>
  passwordFile ? readFileSync(passwordFile, 'utf8').replace(/^\ufeff|\r?\n$/g, '') : password;

/** Sends a login to etcd, and resolves with the token. */
type Authenticate = (user: string, password: string) => Promise<string>;

export class Credentials {
  /** The token of the last login. There is none before etcd has asked for one, or while it has authentication off. */
  token: string | undefined;
  readonly #options: EtcdOptions;
  readonly #warn: (message: string) => void;
  #tls: SecureContextOptions | undefined;
  /** The password that etcd last accepted, or else the first that was read. */
  #password: string | undefined;
  #loggingIn: Promise<void> | undefined;
  /** When the last login ended, by `performance.now()`. */
  #loggedInAt = Number.NEGATIVE_INFINITY;
  #refused: { password: string; error: EtcdFault; pauseMs: number; until: number } | undefined;
  #lastWarning = '';

  /** Throws if the options do not go together, or a file cannot be used. `warn` hears of files that fail later. */
  constructor(options: EtcdOptions, warn: (message: string) => void) {
    const { certificate, privateKey, user, password, passwordFile } = options;
    if (!certificate !== !privateKey) throw new TypeError("etcd's certificate and private key go together");
    if (password !== undefined && passwordFile)
      throw new TypeError("etcd's password and password file exclude each other");
    if ((user === undefined) !== (password === undefined && !passwordFile)) {
      throw new TypeError("etcd's user and password go together");
    }
    this.#options = options;
    this.#warn = warn;
    this.#tls = readTls(options);
    this.#password = readPassword(options);
  }

  /** While files are being replaced they may be missing or not match, so after any error the last good value stays. */
  #reread<T>(read: (options: EtcdOptions) => T, lastGood: T): T {
    try {
      return read(this.#options);
    } catch (error) {
      const warning = `the last good credentials for etcd stay in use: ${(error as Error).message}`;
      if (warning !== this.#lastWarning) this.#warn(warning);
      this.#lastWarning = warning;
      return lastGood;
    }
  }

  /** The settings for a new connection, or `undefined` for one without TLS. */
  get tls(): SecureContextOptions | undefined {
    this.#tls = this.#reread(readTls, this.#tls);
    return this.#tls;
  }

  /**
   * Call this when etcd has rejected `token` with `fault`. Resolves when there is another token to try, which is
   * `undefined` if etcd has authentication off. Otherwise it rejects, with `fault` or with the error of a login.
   */
  async replace(token: string | undefined, fault: EtcdFault, authenticate: Authenticate): Promise<void> {
    const { user } = this.#options;
    if (user === undefined) throw fault;
    if (token !== this.token) return;
    // A token that is new is not the reason for a lack of permission, and a login costs etcd much work.
    if (/permission denied/.test(fault.message) && performance.now() < this.#loggedInAt + LEAST_PAUSE_MS) throw fault;
    this.#loggingIn ??= this.#logIn(user, authenticate).finally(() => {
      this.#loggingIn = undefined;
      this.#loggedInAt = performance.now();
    });
    await this.#loggingIn;
  }

  /** Tries the file's password and then the last good one, since the file may be changed before etcd's password is. */
  async #logIn(user: string, authenticate: Authenticate): Promise<void> {
    const latest = this.#reread(readPassword, this.#password) as string;
    const refused = this.#refused?.password === latest ? this.#refused : undefined;
    if (refused && performance.now() < refused.until) throw refused.error;
    let error: EtcdFault | undefined;
    for (const password of new Set([latest, this.#password as string])) {
      try {
        this.token = await authenticate(user, password);
        [this.#password, this.#refused] = [password, undefined];
        return;
      } catch (thrown) {
        if (!(thrown instanceof EtcdFault)) throw thrown;
        if (/authentication is not enabled/.test(thrown.message)) {
          this.token = undefined;
          return;
        }
        if (!/authentication failed/.test(thrown.message)) throw thrown;
        error = thrown;
      }
    }
    const pauseMs = Math.min(2 * (refused?.pauseMs ?? LEAST_PAUSE_MS / 2), LONGEST_PAUSE_MS);
    this.#refused = { password: latest, error: error as EtcdFault, pauseMs, until: performance.now() + pauseMs };
    throw error;
  }
}
