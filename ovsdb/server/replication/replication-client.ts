// One connection from a backup to the active server. The backup monitors each database that both servers have, and
// commits the initial contents and then each update to its own copy.

import type { Socket } from 'node:net';
import type { Message } from '../../../bindings/jsonrpc/message.js';
import type { DatabaseInstance } from '../../embedded/instance.js';
import { applyColumns } from '../../transactions/record.js';
import type { Transaction } from '../../transactions/transaction.js';
import { formatJson, type Json, type JsonObject } from '../../values/json.js';
import { Schema } from '../../values/schema.js';
import { type Table, uuidOf } from '../../values/table.js';
import { describeType } from '../../values/type.js';
import { parseUuid } from '../../values/uuid.js';
import { MAX_IN_FLIGHT, MAX_REPLICATION_BYTES } from '../limits.js';
import type { Server } from '../server.js';
import { Connection, type ConnectionHandler, formatId } from '../transport/connection.js';

/** The updates of a version 1 monitor, by table name and then by row UUID. A row without `new` has been deleted. */
type Updates = Record<string, Record<string, { new?: JsonObject }>>;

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
 * Writes the active server's updates into a transaction. In `replacedTables`, rows that the updates do not mention are
 * deleted, which is how the initial contents replace the backup's rows.
 *
 * The updates hold whole rows. Differences would not do, because if tables are excluded, the backup's version of a row
 * can differ from the active server's.
 */
function apply(transaction: Transaction, updates: Updates, replacedTables: readonly Table[]): void {
  for (const table of replacedTables) {
    const kept = Object.hasOwn(updates, table.name) ? updates[table.name] : {};
    for (const rows of transaction.readView.scan(table)) {
      for (const row of rows) if (!Object.hasOwn(kept, uuidOf(row))) transaction.put(table, row, undefined);
    }
  }
  for (const [name, rows] of Object.entries(updates)) {
    const table = transaction.schema.table(name);
    for (const [text, { new: columns }] of Object.entries(rows)) {
      const uuid = parseUuid(text);
      if (!uuid) throw new Error('the active server has named a row by something other than a UUID');
      const present = transaction.get(table, uuid);
      const row = columns && applyColumns(table, table.newRow(uuid), columns, false);
      if (present || row) transaction.put(table, present, row);
    }
  }
}

/**
 * Checks that the peer is another server (`get_server_id`) and lists its databases (`list_dbs`). Then, for each one
 * that is also a standalone database here, it compares the schemas (`get_schema`) and starts a `monitor`.
 *
 * A database whose schemas do not match is skipped. Any other failure closes the connection, and `BackupRole` starts
 * over with a new client.
 */
export class ReplicationClient implements ConnectionHandler {
  readonly connection: Connection;
  /** Resolves when the connection has closed, with the error that ended it, if any. */
  readonly closed: Promise<Error | undefined>;
  /** The names of the databases whose initial contents have been committed. */
  readonly replicating = new Set<string>();
  /** Why a database is not being replicated although the connection is up: its schemas do not match. */
  fault: Error | undefined;
  readonly isBusy = false;
  readonly #server: Server;
  /** The function that takes each request's result, by the request's id. */
  readonly #resultHandlers = new Map<number, (result: Json) => void>();
  #lastId = 0;
  /** How many updates have been submitted to an engine and have not finished. */
  #inFlight = 0;
  /** Once this is true, updates that have been submitted but have not run are discarded. */
  #isStopped = false;
  #resolveClosed!: (fault: Error | undefined) => void;

  /** `excluded` has the tables not to replicate, each as `DATABASE:TABLE`. */
  constructor(server: Server, socket: Socket, excluded: ReadonlySet<string>) {
    this.#server = server;
    this.connection = new Connection(socket, this, MAX_REPLICATION_BYTES);
    this.closed = new Promise((resolve) => {
      this.#resolveClosed = resolve;
    });
    this.#request('get_server_id', [], (id) => {
      if (id === server.id) throw new Error('the active server is this one');
      this.#request('list_dbs', [], (names) => {
        const instances = [...server.databases.values()].filter(
          ({ name }) =>
            name !== '_Server' &&
            !server.databases.get(name)?.engine.log.membership &&
            (names as Json[]).includes(name),
        );
        if (instances.length === 0) throw new Error('the active server has none of these databases');
        for (const instance of instances)
          this.#request('get_schema', [instance.name], (json) => this.#monitor(instance, new Schema(json), excluded));
      });
    });
  }

  /** Sends a request. If the reply is an error, or the callback throws, the connection ends. */
  #request(method: string, params: Json[], answer: (result: Json) => void): void {
    this.#resultHandlers.set(++this.#lastId, answer);
    this.connection.outbox.send(formatJson({ id: this.#lastId, method, params }));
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
      this.#commit(instance, rows as Updates, schema.tables.filter(isReplicated)),
    );
  }

  /** Submits the updates as one transaction. If it fails, replication stops. `replacedTables` is as for `apply`. */
  #commit(instance: DatabaseInstance, updates: Updates, replacedTables: Table[]): void {
    const done = (failure?: Error): void => {
      if (--this.#inFlight === 0) queueMicrotask(() => this.connection.resume());
      if (failure) this.stop(failure);
      else this.replicating.add(instance.name);
    };
    this.#inFlight++;
    instance.engine.submit({
      run: (transaction) => {
        if (this.#isStopped) return 'discard';
        try {
          apply(transaction, updates, replacedTables);
        } catch (error) {
          this.stop(error as Error);
          return 'discard';
        }
        // If this commit is refused, later updates must not be applied without it. Those in the same batch run before
        // `finish` reports the refusal, so they have to be stopped here.
        transaction.onRefused = () => {
          this.#isStopped = true;
        };
        return 'commit';
      },
      finish: done,
      onCanceled: done,
    });
  }

  receive(message: Message): boolean {
    if (message.type === 'request') {
      if (message.method === 'echo') this.connection.reply(formatId(message.id), formatId(message.params));
      else this.connection.replyWithError(formatId(message.id), 'unknown method');
    } else if (message.type === 'reply') {
      if (message.error !== null) throw new Error(`the active server has answered ${formatId(message.error)}`);
      this.#resultHandlers.get(message.id as number)?.(message.result as Json);
    } else if (message.method === 'update') {
      if (this.#inFlight >= MAX_IN_FLIGHT) return false;
      const instance = this.#server.databases.get(message.params[0] as string);
      if (instance) this.#commit(instance, message.params[1] as Updates, []);
    }
    return true;
  }

  /** Drops the connection, and discards the updates that have not run yet. */
  stop(fault?: Error): void {
    this.#isStopped = true;
    this.connection.drop(fault);
  }

  onRoom(): void {}

  onClose(fault: Error | undefined): void {
    this.#resolveClosed(fault);
  }
}
