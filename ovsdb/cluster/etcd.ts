// Calls to etcd, one member at a time. Nothing is retried here, since only the caller knows what is safe to repeat.

import { readFileSync } from 'node:fs';
import type { Etcd3, IOptions } from 'etcd3';
import { OvsdbError } from '../values/error.js';
import type { EtcdOptions } from './options.js';

/** The connection to one member. */
interface MemberConnection {
  readonly client: Etcd3;
  /** What fails each call and stream that uses it. */
  readonly users: Set<(error: Error) => void>;
}

const LOGIN_MS = 5000;

/** In place of the library's retries and circuit breaker. */
const passThrough = { execute: async (action: () => unknown): Promise<unknown> => action() };

/** What has gone wrong in etcd or on the way there, and may go right another time. */
export class EtcdFault extends Error {}

/** The member has answered, and would answer the same again. */
export const isRefusal = (error: unknown): boolean =>
  /permission denied|authentication failed|user name is empty|authentication is not enabled|space exceeded|is too large/.test(
    String(error),
  );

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
    // A pool of its own, so that a new client does not inherit an old one's wait before it connects again.
    grpcOptions: {
      'grpc.max_receive_message_length': -1,
      'grpc.use_local_subchannel_pool': 1,
      'grpc.enable_http_proxy': 0,
      'grpc-node.flow_control_window': 2 ** 23,
    },
  };
}

/** The library would log in on a channel that has none of these options, and that it never closes. */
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

  static async load(members: readonly string[], options: EtcdOptions): Promise<Etcd> {
    // Not a literal, so that bundlers leave it alone.
    const name = 'etcd3';
    const library = await import(/* webpackIgnore: true */ /* @vite-ignore */ name).catch((cause) => {
      const details =
        'A clustered database needs the optional package etcd3, which did not load. Run "npm install etcd3".';
      throw new OvsdbError('not supported', details, undefined, { cause });
    });
    clientOptions(options);
    // The files are read for each connection, so that they can be replaced.
    return new Etcd(members, (hosts) => connect((library.default ?? library).Etcd3, hosts, options));
  }

  get member(): string {
    return this.members[this.#index];
  }

  #current(): MemberConnection {
    if (this.#isClosed) throw new EtcdFault('the connection to etcd has been closed');
    this.#connection ??= { client: this.#connect(this.member), users: new Set() };
    return this.#connection;
  }

  /** Fails all that uses the connection, and moves on to the next member. */
  #abandon(connection: MemberConnection, error: Error): void {
    if (connection !== this.#connection) return;
    this.#connection = undefined;
    this.#index = (this.#index + 1) % this.members.length;
    for (const fail of [...connection.users]) fail(error);
    connection.client.close();
  }

  /** If it fails, the member may still have acted, or may yet. */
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
      // After a long task, an answer that has come gets one turn to be read.
      const timer = setTimeout(() => setImmediate(fail, new Error(`no answer in ${milliseconds} ms`)), milliseconds);
      connection.users.add(fail);
      // gRPC's own deadline only clears up after that.
      action(connection.client, { deadline: Date.now() + 2 * milliseconds + 5000 }).then((result) => {
        connection.users.delete(fail);
        clearTimeout(timer);
        resolve(result);
      }, fail);
    });
  }

  /** Hands over changes under the prefix, until the watch breaks or etcd cancels it. A deleted key has no value. */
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
