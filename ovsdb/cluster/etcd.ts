// The client for etcd, which talks to one etcd member at a time and moves to the next when a call fails. No call is
// retried here, since only the caller knows what is safe to repeat.

import { readFileSync } from 'node:fs';
import type { Etcd3, IOptions } from 'etcd3';
import { OvsdbError } from '../values/error.js';
import type { EtcdOptions } from './options.js';

/** The connection to one etcd member. */
interface MemberConnection {
  readonly client: Etcd3;
  /** For each call and watch that is using the connection, a function that ends it. */
  readonly users: Set<(error: Error) => void>;
}

const LOGIN_MS = 5000;

/** A policy that only runs the call. It replaces the retries and the circuit breaker of the etcd3 library. */
const passThrough = { execute: async (action: () => unknown): Promise<unknown> => action() };

/** A failure in etcd or in the network. Unless `isRefusal` is true of it, another attempt may succeed. */
export class EtcdFault extends Error {}

/** True if the etcd member has answered with an error that a retry would only repeat. */
export const isRefusal = (error: unknown): boolean =>
  /permission denied|authentication failed|user name is empty|authentication is not enabled|space exceeded|is too large/.test(
    String(error),
  );

/** Checks the options, reads the PEM files, and returns the options for the etcd3 library. */
function clientOptions({ caCert, certificate, privateKey, user, password }: EtcdOptions): Omit<IOptions, 'hosts'> {
  if (!certificate !== !privateKey) throw new TypeError("etcd's certificate and private key go together");
  if ((user === undefined) !== (password === undefined)) throw new TypeError("etcd's user and password go together");
  const [rootCertificate, certChain, key] = [caCert, certificate, privateKey].map((path) =>
    path ? readFileSync(path) : undefined,
  );
  return {
    credentials:
      rootCertificate || certChain
        ? { rootCertificate: rootCertificate as Buffer, certChain, privateKey: key }
        : undefined,
    auth: user === undefined ? undefined : { username: user, password: password as string },
    faultHandling: { global: passThrough, host: () => passThrough } as unknown as IOptions['faultHandling'],
    // Each client has its own pool of subchannels, so that it does not inherit an old client's reconnection backoff.
    grpcOptions: {
      'grpc.max_receive_message_length': -1,
      'grpc.use_local_subchannel_pool': 1,
      'grpc.enable_http_proxy': 0,
      'grpc-node.flow_control_window': 2 ** 23,
    },
  };
}

/**
 * Makes a client for one etcd member, and replaces the way in which it logs in. The etcd3 library would log in on a
 * channel that has none of the options above, and that it never closes.
 */
function connect(Client: typeof Etcd3, hosts: string, options: EtcdOptions): Etcd3 {
  const { auth, ...rest } = clientOptions(options);
  const client = new Client({ hosts, auth, ...rest });
  const { authenticator } = (client as unknown as { pool: { authenticator: object } }).pool;
  async function getCredentialsFromHost(_host: string, name: string, password: string): Promise<string> {
    const loginClient = new Client({ hosts, ...rest });
    const login = loginClient.auth.authenticate({ name, password }, { deadline: Date.now() + LOGIN_MS });
    return (await login.finally(() => loginClient.close())).token;
  }
  Object.assign(authenticator, { getCredentialsFromHost });
  return client;
}

export class Etcd {
  readonly members: readonly string[];
  readonly #connect: (member: string) => Etcd3;
  #index: number;
  #connection: MemberConnection | undefined;
  #isClosed = false;

  private constructor(members: readonly string[], connect: (member: string) => Etcd3) {
    this.members = members;
    this.#connect = connect;
    this.#index = Math.floor(Math.random() * members.length);
  }

  /** Imports the optional etcd3 package and checks the options. The first call or watch makes the connection. */
  static async load(members: readonly string[], options: EtcdOptions): Promise<Etcd> {
    // The import's argument is a variable, so that bundlers leave the optional package alone.
    const name = 'etcd3';
    const library = await import(/* webpackIgnore: true */ /* @vite-ignore */ name).catch((cause) => {
      const details =
        'A clustered database needs the optional package etcd3, which did not load. Run "npm install etcd3".';
      throw new OvsdbError('not supported', details, undefined, { cause });
    });
    // Called only to report bad options and unreadable files now.
    clientOptions(options);
    // The PEM files are read again for each connection, so that they can be replaced while the server runs.
    return new Etcd(members, (hosts) => connect((library.default ?? library).Etcd3, hosts, options));
  }

  /** The address of the etcd member that is in use, or that the next call will use. */
  get member(): string {
    return this.members[this.#index];
  }

  #current(): MemberConnection {
    if (this.#isClosed) throw new EtcdFault('the connection to etcd has been closed');
    this.#connection ??= { client: this.#connect(this.member), users: new Set() };
    return this.#connection;
  }

  /** Closes the connection, ends every call and watch that uses it, and moves on to the next etcd member. */
  #abandon(connection: MemberConnection, error: Error): void {
    if (connection !== this.#connection) return;
    this.#connection = undefined;
    this.#index = (this.#index + 1) % this.members.length;
    for (const fail of [...connection.users]) fail(error);
    connection.client.close();
  }

  /**
   * Runs `action` with the current member's client. Rejects with `EtcdFault` if the action fails or takes longer than
   * `milliseconds`. The member may then still have carried out the request, or may yet do so. Any such failure but a
   * refusal abandons the connection.
   */
  call<R>(milliseconds: number, action: (client: Etcd3, options: { deadline: number }) => Promise<R>): Promise<R> {
    return new Promise((resolve, reject) => {
      const [connection, member] = [this.#current(), this.member];
      const fail = (cause: Error): void => {
        if (!connection.users.delete(fail)) return;
        clearTimeout(timer);
        const error = new EtcdFault(`etcd at ${member}: ${cause.message.replace(/^etcd at \S+ /, '').split('\n')[0]}`);
        reject(error);
        if (!isRefusal(cause)) this.#abandon(connection, error);
      };
      // If this thread was busy, the timer can fire while the answer is waiting to be read. `setImmediate` gives the
      // event loop one turn in which to read it.
      const timer = setTimeout(() => setImmediate(fail, new Error(`no answer in ${milliseconds} ms`)), milliseconds);
      connection.users.add(fail);
      // The timer above is the real timeout. gRPC's later deadline only frees the call's resources.
      action(connection.client, { deadline: Date.now() + 2 * milliseconds + 5000 }).then((result) => {
        connection.users.delete(fail);
        clearTimeout(timer);
        resolve(result);
      }, fail);
    });
  }

  /**
   * Watches the keys from `key` up to `end`. Calls `onStart` once etcd has set up the watch, and `onChange` for each
   * change, with no value for a deleted key. Resolves when the watch breaks or etcd cancels it.
   */
  watch(
    key: Buffer,
    end: Buffer,
    onStart: () => void,
    onChange: (key: string, value: Buffer | undefined) => void,
  ): Promise<void> {
    return new Promise((resolve) => {
      const connection = this.#current();
      let cancel = (): void => {};
      const stop = (): void => {
        connection.users.delete(stop);
        cancel();
        resolve();
      };
      connection.users.add(stop);
      connection.client.watchClient.watch().then((stream) => {
        cancel = () => stream.cancel();
        stream.on('error', stop).on('end', stop);
        stream.on('data', ({ created, canceled, events }) => {
          if (canceled) return stop();
          if (created) onStart();
          for (const { type, kv } of events) onChange(kv.key.toString(), type === 'Put' ? kv.value : undefined);
        });
        if (connection.users.has(stop)) stream.write({ create_request: { key, range_end: end } });
        else cancel();
      }, stop);
    });
  }

  close(): void {
    this.#isClosed = true;
    if (this.#connection) this.#abandon(this.#connection, new Error('the connection has been closed'));
  }
}
