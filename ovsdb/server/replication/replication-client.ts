// One connection from a backup to the active server. The backup monitors each database that both servers have, and
// commits the initial contents and then each update to its own copy.

import type { Socket } from 'node:net';
import { RpcClient } from '../../client/rpc-client.js';
import { applyContents } from '../../client/updates.js';
import type { DatabaseInstance } from '../../embedded/instance.js';
import type { Steps } from '../../scheduling/steps.js';
import type { Transaction } from '../../transactions/transaction.js';
import type { Connection } from '../../transport/connection.js';
import { formatJson, type Json } from '../../values/json.js';
import { Schema } from '../../values/schema.js';
import type { Table } from '../../values/table.js';
import { describeType } from '../../values/type.js';
import { MAX_IN_FLIGHT } from '../limits.js';
import type { Server } from '../server.js';

/**
 * Says why a database with the schema `own` cannot hold the rows of one with the schema `active`, or returns
 * `undefined` if it can. `own` may have more tables and columns.
 */
function schemaMismatch(own: Schema, active: Schema): string | undefined {
  for (const table of active.tables) {
    if (table.isRoot && own.findTable(table.name)?.isRoot === false) return `table ${table.name} is no root here`;
    for (const { name, type } of table.declared) {
      const column = own.findTable(table.name)?.findColumn(name);
      if (column && formatJson(describeType(column.type)) === formatJson(describeType(type))) continue;
      return `column ${name} of table ${table.name} is missing here, or has another type`;
    }
  }
  return undefined;
}

/**
 * Checks that the peer is another server (`get_server_id`) and lists its databases (`list_dbs`). Then, for each one
 * that is also a standalone database here, it compares the schemas (`get_schema`) and starts a `monitor`.
 *
 * That kind of monitor sends whole rows. Differences would not do, because if tables are excluded, the backup's version
 * of a row can differ from the active server's.
 *
 * A database whose schemas do not match is skipped. Any other failure closes the connection, and `BackupRole` starts
 * over with a new client.
 */
export class ReplicationClient {
  readonly connection: Connection;
  /** Resolves when the connection has closed, with the error that ended it, if any. */
  readonly closed: Promise<Error | undefined>;
  /** The names of the databases whose initial contents have been committed. */
  readonly replicating = new Set<string>();
  /** Why a database is not being replicated although the connection is up: its schemas do not match. */
  fault: Error | undefined;
  readonly #server: Server;
  readonly #rpc: RpcClient;
  /** How many updates have been submitted to an engine and have not finished. */
  #inFlight = 0;
  /** Once this is true, updates that have been submitted but have not run are discarded. */
  #isStopped = false;

  /**
   * `only` is the one database to replicate, if not all. `excluded` has the tables not to replicate, each as
   * `DATABASE:TABLE`.
   */
  constructor(server: Server, socket: Socket, only: DatabaseInstance | undefined, excluded: ReadonlySet<string>) {
    this.#server = server;
    this.#rpc = new RpcClient(socket);
    this.connection = this.#rpc.connection;
    this.closed = this.#rpc.closed;
    this.#rpc.listeners.set('update', ([name, updates]) => {
      if (this.#inFlight >= MAX_IN_FLIGHT) return false;
      const instance = server.databases.get(name as string);
      if (instance) this.#commit(instance, updates, []);
      return true;
    });
    this.#request('get_server_id', [], (id) => {
      if (id === server.id) throw new Error('the active server is this one');
      this.#request('list_dbs', [], (names) => {
        const instances = (only ? [only] : [...server.databases.values()]).filter(
          ({ name, engine: { log } }) =>
            name !== '_Server' && !log.membership && !log.source && (names as Json[]).includes(name),
        );
        if (instances.length === 0) throw new Error('the active server has none of these databases');
        for (const instance of instances)
          this.#request('get_schema', [instance.name], (json) => this.#monitor(instance, new Schema(json), excluded));
      });
    });
  }

  /** Sends a request. If the reply is an error, or the callback throws, the connection ends. */
  #request(method: string, params: Json[], onResult: (result: Json) => void): void {
    this.#rpc.request(method, params, { onResult });
  }

  /** Starts to monitor a database whose schema on the active server is `active`, unless the schemas do not match. */
  #monitor(instance: DatabaseInstance, active: Schema, excluded: ReadonlySet<string>): void {
    const { schema } = instance.engine;
    const reason = schemaMismatch(schema, active);
    if (reason) {
      this.fault = new Error(`${instance.name} is not replicated: ${reason}`);
      return void this.#server.logs.replication.err(this.fault.message);
    }
    const isReplicated = ({ name }: Table): boolean => !excluded.has(`${instance.name}:${name}`);
    const tables = active.tables.filter(isReplicated);
    const requests = tables.map(({ name, declared }) => [name, { columns: declared.map(({ name }) => name) }]);
    this.#request('monitor', [instance.name, instance.name, Object.fromEntries(requests)], (rows) =>
      this.#commit(instance, rows, schema.tables.filter(isReplicated)),
    );
  }

  /**
   * Submits the updates as one transaction. If it fails, replication stops. In `replacedTables`, the rows that the
   * updates do not mention are deleted.
   */
  #commit(instance: DatabaseInstance, updates: Json, replacedTables: Table[]): void {
    const done = (failure?: Error): void => {
      if (--this.#inFlight === 0) queueMicrotask(() => this.connection.resume());
      if (failure) this.stop(failure);
      else this.replicating.add(instance.name);
    };
    this.#inFlight++;
    instance.engine.submit({
      run: (transaction) => this.#apply(transaction, updates, replacedTables),
      finish: done,
      onCanceled: done,
    });
  }

  *#apply(transaction: Transaction, updates: Json, replacedTables: Table[]): Steps<'commit' | 'discard'> {
    if (this.#isStopped) return 'discard';
    // If this commit fails, later updates must not be applied without it. Those in the same batch run before `finish`
    // reports the failure, so they have to be stopped here.
    transaction.onRefused = () => {
      this.#isStopped = true;
    };
    yield* applyContents(transaction, updates, replacedTables);
    return this.#isStopped ? 'discard' : 'commit';
  }

  /** Drops the connection, and discards the updates that have not run yet. */
  stop(fault?: Error): void {
    this.#isStopped = true;
    this.connection.drop(fault);
  }
}
