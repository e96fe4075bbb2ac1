// Opening a database where there are files.

import { fileURLToPath } from 'node:url';
import type { SharedHeap } from '../../bindings/entrypoints/api.js';
import type { EtcdOptions } from '../cluster/options.js';
import { expect, expectHeap, expectOptions } from '../embedded/arguments.js';
import { DatabaseInstance, type OpenDatabase, schemaFrom } from '../embedded/instance.js';
import type { Storage } from '../engine/storage.js';
import { type InitialData, readInitialData } from '../standalone/initial-data.js';
import { openFile } from '../standalone/open-file.js';

export interface DatabaseOptions {
  /**
   * A standalone file, or `etcd:NAME:HOST:PORT[,HOST:PORT]...`. Without either, the database lives in the heap alone.
   */
  file?: string | URL;
  /**
   * What a database that does not exist yet starts from: a schema as an object or as JSON text, or the path of a schema
   * or of another standalone database. One that exists keeps its own schema.
   */
  schema?: object | string | URL;
  /** How to log in to etcd. */
  etcd?: EtcdOptions;
  /** 0 to compact on this thread, in pieces, rather than on a worker. */
  threads?: number;
}

export const isClustered = (place: unknown): place is `etcd:${string}` =>
  typeof place === 'string' && place.startsWith('etcd:');

const pathOf = (path: string | URL): string => (path instanceof URL ? fileURLToPath(path) : path);

function initialDataOf(schema: object | string): InitialData {
  const isPath = schema instanceof URL || (typeof schema === 'string' && !/^\s*\{/.test(schema));
  return isPath ? readInitialData(pathOf(schema)) : { schema: schemaFrom('openDatabase', schema) };
}

export function expectThreads(subject: string, threads: number): void {
  expect(Number.isInteger(threads) && threads >= 0 && threads <= 64, `${subject}: threads`, 'from 0 to 64', threads);
}

function inHeap({ schema, load }: InitialData): Storage {
  return {
    name: schema.name,
    load: (engine) => engine.replace(schema, (rows) => load?.(rows), true),
    abandon: async () => {},
  };
}

export async function openInstance(heap: SharedHeap, options: DatabaseOptions): Promise<DatabaseInstance> {
  expectHeap('openDatabase', heap);
  expectOptions('openDatabase', options, ['file', 'schema', 'etcd', 'threads']);
  const { file, schema, etcd = {}, threads = 1 } = options;
  expectOptions('openDatabase: etcd', etcd, ['caCert', 'certificate', 'privateKey', 'user', 'password']);
  for (const [name, value] of Object.entries(etcd)) {
    expect(value === undefined || typeof value === 'string', `openDatabase: etcd.${name}`, 'a string', typeof value);
  }
  expectThreads('openDatabase', threads);
  if (file === undefined) {
    const initialData = initialDataOf(schema as object);
    return DatabaseInstance.open(heap, initialData.load ? inHeap(initialData) : initialData.schema);
  }
  expect(file instanceof URL || (typeof file === 'string' && file !== ''), 'openDatabase: the file', 'a path', file);
  const initialData = schema === undefined ? undefined : () => initialDataOf(schema);
  if (isClustered(file)) {
    const { openCluster } = await import('../cluster/open-cluster.js');
    return DatabaseInstance.open(heap, await openCluster(heap, file, { ...etcd }, initialData, Math.min(threads, 1)));
  }
  return DatabaseInstance.open(heap, await openFile(heap, pathOf(file), initialData, Math.min(threads, 1)));
}

/** Loads a database into the heap, or creates it, and makes this thread the one that commits for all. */
export async function openDatabase(heap: SharedHeap, options: DatabaseOptions): Promise<OpenDatabase> {
  return (await openInstance(heap, options)).toDatabase();
}
