// `openDatabase` for Node, Deno and Bun. It checks the options and chooses where the database is stored: only in the
// heap, in a standalone file, or in etcd.

import { existsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import type { SharedHeap } from '../../bindings/entrypoints/api.js';
import type { EtcdOptions } from '../cluster/options.js';
import { LEAST_LEASE_SECONDS, LONGEST_LEASE_SECONDS } from '../cluster/timers.js';
import { expect, expectHeap, expectOptions } from '../embedded/arguments.js';
import type { Database } from '../embedded/database.js';
import { DatabaseInstance } from '../embedded/instance.js';
import { OpenDatabase } from '../embedded/open-handle.js';
import { schemaFrom } from '../embedded/schema-checks.js';
import type { AnySchema, DefinedSchema, NoInference, SecondaryIndexes, UpgradeOf } from '../embedded/schema-types.js';
import { instanceOptionsOf } from '../embedded/upgrade.js';
import type { OldView } from '../embedded/view-types.js';
import type { Storage } from '../engine/storage.js';
import { type InitialData, readInitialData } from '../standalone/initial-data.js';
import { openFile } from '../standalone/open-file.js';
import { OvsdbError, quote } from '../values/error.js';

/** The options of `openDatabase`. At least one of `file` and `schema` is needed. */
export interface DatabaseOptions<S extends DefinedSchema = DefinedSchema> {
  /**
   * Where the database is stored: the path of a standalone file, or `etcd:NAME:HOST:PORT[,HOST:PORT]...` for a
   * clustered database. By default the database lives only in the heap, and nothing is stored.
   */
  file?: string | URL;
  /**
   * What to create the database from if it does not exist yet: a schema, as an object or as JSON text; the path of a
   * schema file; or the path of another standalone database, whose rows are copied too. A string that starts with `{`
   * is taken as JSON, and any other as a path.
   *
   * A schema from `defineSchema` makes the handle typed. A database that exists must then have that schema, or be
   * upgraded to it. With any other, a database that exists keeps its stored schema, unless `upgrade` converts it.
   */
  schema?: S | object | string | URL;
  /**
   * For each table, the columns of indexes that need not be unique, as in `{ Job: [['state']] }`. They live in the
   * heap, are built at each start, and speed up searches that give all of an index's columns.
   */
  secondaryIndexes?: NoInference<SecondaryIndexes<S>>;
  /**
   * Called if the stored schema's version is lower than that of `schema`. `tx` has the rows converted to `schema`, and
   * `old` has them as they were. The conversion and the writes are stored together, or if this throws, not at all. It
   * must be synchronous, and must set every value that the conversion could not keep, or whose default its column
   * forbids.
   */
  upgrade?: (old: OldView, tx: NoInference<UpgradeOf<S>>) => void;
  /** The TLS files, the login and the timers for etcd. They are used only if `file` starts with `etcd:`. */
  etcd?: EtcdOptions;
  /**
   * From 0 to 64, by default 1. With 0, compaction runs on the calling thread, a piece in each turn of the event loop.
   * With any other number, it runs on one worker thread.
   */
  threads?: number;
  /**
   * If true, a damaged standalone file is opened with the commits before the damage, which may be none. The rest of it
   * is moved to `FILE.damaged-TIME`, and a warning is logged. By default false: such a file is refused, unless it looks
   * as a crash or a power cut leaves one. It has no effect on a database in etcd.
   */
  setDamageAside?: boolean;
}

/**
 * Whether a database's location names a database in etcd rather than a file.
 * @internal
 */
export const isClustered = (location: unknown): location is `etcd:${string}` =>
  typeof location === 'string' && location.startsWith('etcd:');

const pathOf = (path: string | URL): string => (path instanceof URL ? fileURLToPath(path) : path);

/** Reads the `schema` option, which is either a path or the schema itself. */
function initialDataOf(schema: object | string): InitialData {
  const isPath = schema instanceof URL || (typeof schema === 'string' && !/^\s*\{/.test(schema));
  return isPath ? readInitialData(pathOf(schema)) : { schema: schemaFrom('openDatabase', schema) };
}

/**
 * Throws a `TypeError` unless `threads` is a valid `threads` option of the function named `subject`.
 * @internal
 */
export function expectThreads(subject: string, threads: number): void {
  expect(Number.isInteger(threads) && threads >= 0 && threads <= 64, `${subject}: threads`, 'from 0 to 64', threads);
}

function checkEtcdOptions(etcd: EtcdOptions): void {
  const texts = ['caCert', 'certificate', 'privateKey', 'user', 'password', 'passwordFile'] as const;
  expectOptions('openDatabase: etcd', etcd, [...texts, 'leaseSeconds', 'compactionBytes']);
  for (const name of texts) {
    const type = typeof etcd[name];
    expect(type === 'undefined' || type === 'string', `openDatabase: etcd.${name}`, 'a string', type);
  }
  const { leaseSeconds: lease = LEAST_LEASE_SECONDS, compactionBytes: bytes = 0 } = etcd;
  const isLease = Number.isInteger(lease) && lease >= LEAST_LEASE_SECONDS && lease <= LONGEST_LEASE_SECONDS;
  expect(
    isLease,
    'openDatabase: etcd.leaseSeconds',
    `an integer from ${LEAST_LEASE_SECONDS} to ${LONGEST_LEASE_SECONDS}`,
    lease,
  );
  expect(
    Number.isSafeInteger(bytes) && bytes >= 0,
    'openDatabase: etcd.compactionBytes',
    'an integer of 0 or more',
    bytes,
  );
}

/** Throws if a location is a server's address, which would otherwise be taken for the name of a new file. */
function refuseRemote(file: string | URL): void {
  if (typeof file !== 'string' || !/^p?(unix|tcp|ssl):/.test(file) || existsSync(file)) return;
  throw new OvsdbError(
    'invalid parameters',
    `${quote(file)} is a server's address, not a file. Use connect to reach a server, or ./ before such a file's name.`,
  );
}

/** A storage that loads the initial rows into the heap and gives the engine no log, so that no commit is stored. */
function inHeap({ schema, load }: InitialData): Storage {
  return {
    name: schema.name,
    load: (engine) => engine.replace(schema, (rows) => load?.(rows), true),
    abandon: async () => {},
  };
}

/**
 * As `openDatabase`, but returns the internal `DatabaseInstance`, which the `cuckoo-ovsdb` command needs.
 * @internal
 */
export async function openInstance(heap: SharedHeap, options: DatabaseOptions): Promise<DatabaseInstance> {
  expectHeap('openDatabase', heap);
  expectOptions('openDatabase', options, [
    'file',
    'schema',
    'etcd',
    'threads',
    'setDamageAside',
    'secondaryIndexes',
    'upgrade',
  ]);
  const { file, schema, etcd = {}, threads = 1, setDamageAside = false } = options;
  checkEtcdOptions(etcd);
  expectThreads('openDatabase', threads);
  expect(typeof setDamageAside === 'boolean', 'openDatabase: setDamageAside', 'a boolean', setDamageAside);
  // The schema's path may be a pipe, which can be read only once.
  let read: InitialData | undefined;
  const readSchema = (): InitialData => {
    read ??= initialDataOf(schema as object);
    return read;
  };
  const instanceOptions = instanceOptionsOf(options, () => readSchema().schema);
  if (file === undefined) {
    const data = readSchema();
    return DatabaseInstance.open(heap, data.load ? inHeap(data) : data.schema, instanceOptions);
  }
  expect(file instanceof URL || (typeof file === 'string' && file !== ''), 'openDatabase: the file', 'a path', file);
  refuseRemote(file);
  const initialData = schema === undefined ? undefined : readSchema;
  if (isClustered(file)) {
    const { openCluster } = await import('../cluster/open-cluster.js');
    const cluster = await openCluster(heap, file, { ...etcd }, initialData, Math.min(threads, 1));
    return DatabaseInstance.open(heap, cluster, instanceOptions);
  }
  const fileOptions = { threads: Math.min(threads, 1), setDamageAside };
  return DatabaseInstance.open(heap, await openFile(heap, pathOf(file), initialData, fileOptions), instanceOptions);
}

/**
 * Loads a database into the heap, or creates it from `options.schema` if it does not exist, and resolves once it is
 * ready. The loading runs on the calling thread. That thread then commits the transactions of all threads, and stays
 * alive until it calls `close()`; the others use `attachDatabase`. A standalone file stays locked until then.
 *
 * Rejects with a `TypeError` for a wrong argument, and with an `OvsdbError` if:
 * - the schema is invalid, or the database does not exist and there is no `schema`;
 * - the database has another schema than a defined one, and is not upgraded (`schema mismatch`);
 * - the file is damaged, in use, a folder or a server's address;
 * - a database of that name is already open in this heap;
 * - etcd refuses the login, or cannot be reached within about 20 seconds.
 *
 * Other errors of the file system, such as `EACCES` on opening the file, may be passed on as they are.
 */
export async function openDatabase<S extends DefinedSchema = AnySchema>(
  heap: SharedHeap,
  options: DatabaseOptions<S>,
): Promise<OpenDatabase<S> & Database<S>> {
  // The second type adds nothing, but without it the compiler would not take a typed handle for an untyped `Database`.
  return new OpenDatabase<S>(await openInstance(heap, options as object));
}
