// One connection of a backup to the active server. It monitors each database that both have, and commits what it hears.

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

type Updates = Record<string, Record<string, { new?: JsonObject }>>;

/** What keeps `own` from holding the rows of `active`. It may have more tables and columns. */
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

/** Whole rows are asked for, not differences: with tables excluded, this copy's rows can differ from the active's. */
function apply(transaction: Transaction, updates: Updates, emptied: readonly Table[]): void {
  for (const table of emptied) {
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

export class ReplicationClient implements ConnectionHandler {
  readonly connection: Connection;
  readonly closed: Promise<Error | undefined>;
  /** The databases whose contents have arrived. */
  readonly replicating = new Set<string>();
  /** Why it cannot replicate, although it is connected. */
  fault: Error | undefined;
  readonly isBusy = false;
  readonly #server: Server;
  readonly #answers = new Map<number, (result: Json) => void>();
  #lastId = 0;
  #inFlight = 0;
  #isOver = false;
  #onClose!: (fault: Error | undefined) => void;

  /** `excluded` has `DATABASE:TABLE`s. */
  constructor(server: Server, socket: Socket, excluded: ReadonlySet<string>) {
    this.#server = server;
    this.connection = new Connection(socket, this, MAX_REPLICATION_BYTES);
    this.closed = new Promise((resolve) => {
      this.#onClose = resolve;
    });
    this.#ask('get_server_id', [], (id) => {
      if (id === server.id) throw new Error('the active server is this one');
      this.#ask('list_dbs', [], (names) => {
        const instances = [...server.databases.values()].filter(
          ({ name }) =>
            name !== '_Server' &&
            !server.databases.get(name)?.engine.log.membership &&
            (names as Json[]).includes(name),
        );
        if (instances.length === 0) throw new Error('the active server has none of these databases');
        for (const instance of instances)
          this.#ask('get_schema', [instance.name], (json) => this.#monitor(instance, new Schema(json), excluded));
      });
    });
  }

  #ask(method: string, params: Json[], answer: (result: Json) => void): void {
    this.#answers.set(++this.#lastId, answer);
    this.connection.outbox.send(formatJson({ id: this.#lastId, method, params }));
  }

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
    this.#ask('monitor', [instance.name, instance.name, Object.fromEntries(requests)], (rows) =>
      this.#commit(instance, rows as Updates, schema.tables.filter(isReplicated)),
    );
  }

  #commit(instance: DatabaseInstance, updates: Updates, emptied: Table[]): void {
    const done = (failure?: Error): void => {
      if (--this.#inFlight === 0) queueMicrotask(() => this.connection.resume());
      if (failure) this.stop(failure);
      else this.replicating.add(instance.name);
    };
    this.#inFlight++;
    instance.engine.submit({
      run: (transaction) => {
        if (this.#isOver) return 'discard';
        try {
          apply(transaction, updates, emptied);
        } catch (error) {
          this.stop(error as Error);
          return 'discard';
        }
        // After a refusal, the updates behind this one must not be applied either, and they run before it is known.
        transaction.onRefused = () => {
          this.#isOver = true;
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
      this.#answers.get(message.id as number)?.(message.result as Json);
    } else if (message.method === 'update') {
      if (this.#inFlight >= MAX_IN_FLIGHT) return false;
      const instance = this.#server.databases.get(message.params[0] as string);
      if (instance) this.#commit(instance, message.params[1] as Updates, []);
    }
    return true;
  }

  /** Nothing more is committed. */
  stop(fault?: Error): void {
    this.#isOver = true;
    this.connection.drop(fault);
  }

  onRoom(): void {}

  onClose(fault: Error | undefined): void {
    this.#onClose(fault);
  }
}
