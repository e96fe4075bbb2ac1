// `connect`, which gives a program a database that some OVSDB server has.

import { logger } from '../../bindings/diagnostics/index.js';
import type { SharedHeap } from '../../bindings/entrypoints/api.js';
import { describe, expect, expectHeap, expectOptions, formatArgument, signalOf } from '../embedded/arguments.js';
import { Database } from '../embedded/database.js';
import { DatabaseInstance } from '../embedded/instance.js';
import { checkSecondaryIndexes, schemaFrom, secondaryIndexesFrom } from '../embedded/schema-checks.js';
import type {
  CopyOf,
  CopyRequests,
  DefinedSchema,
  NoInference,
  OnlyKnown,
  SecondaryIndexes,
} from '../embedded/schema-types.js';
import { parseSources } from '../transport/target.js';
import { Tls } from '../transport/tls.js';
import { TLS_OPTIONS, type TlsOptions } from '../transport/tls-options.js';
import { isObject, type JsonObject, parseJson } from '../values/json.js';
import { isIdentifier } from '../values/members.js';
import { columnsToCopy } from './copy-plan.js';
import { Source } from './source.js';

/** The options of `connect`. One of `schema` and `name` is needed. */
export interface ConnectOptions<S extends DefinedSchema = DefinedSchema, Tables = CopyRequests<S>> {
  /**
   * The schema that the program was written for, as an object or as JSON text. One from `defineSchema` makes the handle
   * typed. The server's schema must have these tables and columns, and any others that it has are not copied.
   */
  schema?: S | object | string;
  /** The database's name, for a program that takes whatever schema the server has. */
  name?: string;
  /**
   * What to copy, as a monitor's requests with `where` and `columns`. By default everything is. Views and transactions
   * see only the copy, while `transact` reaches all of the server's database.
   */
  tables?: Tables & NoInference<OnlyKnown<S, Tables>>;
  /** As for `openDatabase`. */
  secondaryIndexes?: NoInference<SecondaryIndexes<S>>;
  /** The key and certificates, which `ssl:` remotes need. */
  tls?: TlsOptions;
  /**
   * Whether to use only a cluster's leader. By default true if there are several remotes, and false if there is one.
   */
  leaderOnly?: boolean;
  /**
   * After how many milliseconds of silence the server is probed. As long again without an answer ends the connection.
   * By default 5,000, and for a Unix socket 0, which means never.
   */
  probeInterval?: number;
  /** Ends the attempts at the first connection. Without it they end after 5 seconds. It has no effect afterwards. */
  signal?: AbortSignal | undefined;
}

const OPTIONS = ['schema', 'name', 'tables', 'secondaryIndexes', 'tls', 'leaderOnly', 'probeInterval', 'signal'];

/** The handle that `connect` returns. Its `close` also ends the connection, and frees the copy. */
class Connected extends Database {
  readonly #instance: DatabaseInstance;

  constructor(instance: DatabaseInstance) {
    super(instance.requestClient, instance.name);
    this.#instance = instance;
  }

  override async close(): Promise<void> {
    await Promise.all([super.close(), this.#instance.close()]);
  }
}

function tablesFrom(option: unknown): JsonObject | undefined {
  if (option === undefined) return undefined;
  const tables = parseJson(formatArgument('connect: tables', option));
  expect(
    isObject(tables) && Object.keys(tables).length > 0,
    'connect: tables',
    'an object with a table or more',
    option,
  );
  for (const [name, request] of Object.entries(tables))
    expectOptions(`connect: tables.${name}`, request, ['where', 'columns']);
  return tables;
}

/**
 * Connects to an OVSDB server, and resolves once the heap has a copy of its database. The calling thread keeps the copy
 * up to date, and stays alive until it calls `close()`. Other threads use `attachDatabase`. Reads and monitors use the
 * copy, and go on without a connection. A transaction resolves once the copy shows its commit.
 *
 * If the connection is lost, the remotes are tried in turn, with back-off. A transaction that has not been sent waits
 * up to 20 seconds for a new one, and then rejects with the `OvsdbError` `not connected`. One that has been sent is
 * never sent again, and rejects with `undecided`.
 *
 * Rejects with a `TypeError` for a wrong argument, with the signal's reason, or with an `OvsdbError` that has each
 * remote's fault.
 *
 * @param remotes `unix:FILE`, `tcp:HOST[:PORT]` or `ssl:HOST[:PORT]`. Several are given in an array, or between commas.
 */
export function connect<S extends DefinedSchema, const Tables extends CopyRequests<S>>(
  heap: SharedHeap,
  remotes: string | readonly string[],
  options: ConnectOptions<S, Tables>,
): Promise<Database<CopyRequests<S> extends Tables ? S : CopyOf<S, Tables>>>;
export async function connect(heap: SharedHeap, remotes: unknown, options: ConnectOptions): Promise<Database> {
  expectHeap('connect', heap);
  const signal = signalOf('connect', options, OPTIONS);
  const texts = [remotes].flat();
  const isList = texts.length > 0 && texts.every((text) => typeof text === 'string');
  expect(isList, 'connect: the remotes', "a string such as 'unix:db.sock', or an array of them", remotes);
  const targets = parseSources(Array.isArray(remotes) ? remotes : (remotes as string), process.cwd());
  const { tls: tlsOptions = {}, leaderOnly = targets.length > 1, probeInterval: probeMs } = options;
  const schema = options.schema === undefined ? undefined : schemaFrom('connect', options.schema);
  const { name = schema?.name } = options;
  expect(isIdentifier(name), 'connect: without a schema, the name', "a database's name", name);
  expect(!schema || schema.name === name, 'connect: the name', `that of the schema, ${describe(schema?.name)}`, name);
  expect(typeof leaderOnly === 'boolean', 'connect: leaderOnly', 'a boolean', leaderOnly);
  const isInterval = probeMs === undefined || (Number.isFinite(probeMs) && probeMs >= 0);
  expect(isInterval, 'connect: probeInterval', 'a number of milliseconds', probeMs);
  expectOptions('connect: tls', tlsOptions, TLS_OPTIONS);
  for (const [option, text] of Object.entries(tlsOptions))
    expect(text === undefined || typeof text === 'string', `connect: tls.${option}`, 'a string', text);
  const tables = tablesFrom(options.tables);
  // A mistake in the requests is reported now if it can be, rather than as a fault of each server.
  if (schema) columnsToCopy(schema, tables);
  const secondaryIndexes = secondaryIndexesFrom('connect', options.secondaryIndexes);
  const settings = { ...tlsOptions };
  const tls = new Tls(() => settings, logger(heap, 'ovsdb_client'));
  if (targets.some(([, { transport }]) => transport === 'ssl')) tls.check();
  const source = new Source(heap, { name, tls, leaderOnly, isRelay: false, schema, tables });
  source.configure({ probeMs });
  const instance = await DatabaseInstance.open(heap, source, {
    secondaryIndexes,
    async prepare(engine) {
      await source.firstConnection(targets, signal);
      checkSecondaryIndexes(engine.schema, secondaryIndexes);
    },
    path: source.forwarder,
  });
  return new Connected(instance);
}
