// Opens a clustered database: joins the cluster, and first creates the database in etcd if it does not exist.

import { setTimeout as sleep } from 'node:timers/promises';
import { logger } from '../../bindings/diagnostics/index.js';
import type { SharedHeap } from '../../bindings/entrypoints/api.js';
import type { Engine } from '../engine/engine.js';
import type { Storage } from '../engine/storage.js';
import { codeOf } from '../rows/background-task.js';
import type { InitialData } from '../standalone/initial-data.js';
import { OvsdbError } from '../values/error.js';
import { randomUuid } from '../values/uuid.js';
import { Cluster, type ClusterLog } from './cluster.js';
import { Etcd } from './etcd/client.js';
import { EtcdFault, isRefusal } from './etcd/fault.js';
import { DatabaseMissing, Follower } from './follower.js';
import { uploadImage } from './images.js';
import { Keyspace } from './keyspace.js';
import { FORMAT, formatPosition, get, isAbsent, put, valuesOf } from './layout.js';
import type { EtcdOptions } from './options.js';

/** How long opening waits for etcd to answer. */
const ETCD_MS = 20_000;
/** How long a server without initial data waits for another server to create the database. */
const CREATION_MS = 3000;
/** The pause between two attempts to load the database. */
const PAUSE_MS = 200;

/** Splits `etcd:NAME:HOST:PORT[,HOST:PORT]...` into the database's name and the addresses of etcd's members. */
function parseAddress(address: string): [name: string, members: string[]] {
  const [, name, rest = ''] = /^etcd:([a-zA-Z_]\w*):(.*)$/s.exec(address) ?? [];
  const members = rest.split(',');
  const isMember = (member: string): boolean =>
    Number(/^(?:\[[\da-fA-F:.]+\]|[\w.-]+):(\d{1,5})$/.exec(member)?.[1]) < 65_536;
  if (members.every(isMember)) return [name, members];
  // The message does not quote the address, in case someone has put a password in it.
  throw new OvsdbError('invalid parameters', 'A clustered database is named as etcd:NAME:HOST:PORT[,HOST:PORT]...');
}

/**
 * Creates the database in etcd, with the initial data as its first image. If several servers do this at once, one
 * succeeds. The others discard their images, and load that server's rows when they next catch up.
 */
async function create(keyspace: Keyspace, engine: Engine, follower: Follower, initialData: InitialData): Promise<void> {
  const { keys, name } = keyspace;
  if (initialData.schema.name !== name)
    throw new OvsdbError('invalid parameters', `The schema is named ${initialData.schema.name}, not ${name}.`);
  await engine.replace(initialData.schema, (rows) => initialData.load?.(rows), true);
  const image = await uploadImage(
    keyspace,
    engine.committer.beginPublished().readView,
    { index: 1, id: randomUuid() },
    0,
  );
  const cid = randomUuid();
  const response = await keyspace.transactWithRetry({
    compare: [isAbsent(keys.cluster)],
    success: [
      put(keys.cluster, JSON.stringify({ format: FORMAT, cid })),
      put(keys.head, formatPosition(image)),
      put(keys.image, JSON.stringify(image)),
    ],
    failure: [get(keys.cluster)],
  });
  // A request that was sent twice fails its comparison the second time, but then finds its own cluster id stored.
  if (!response.succeeded && !valuesOf(response)[0]?.includes(cid))
    return keyspace.discard(keys.parts('image', image.index, image.name));
  follower.cid = cid;
  follower.startFrom(image);
}

/**
 * Prepares to open the database at an `etcd:` address. Only the result's `load` contacts etcd, and it calls
 * `initialData` only if etcd has no such database.
 */
export async function openCluster(
  heap: SharedHeap,
  address: string,
  options: EtcdOptions,
  initialData: (() => InitialData) | undefined,
  threads: number,
): Promise<Storage> {
  const [name, members] = parseAddress(address);
  const limited = logger(heap, 'ovsdb_cluster').rateLimited({ perMinute: 60, burst: 60 });
  const log: ClusterLog = (level, message) => {
    try {
      limited[level](`${name}: ${message}`);
    } catch (error) {
      // Logging fails once this thread has detached from the heap, and the database is then about to close.
      if (codeOf(error) !== 'ERR_CLOSED') console.warn('%s', `shared-cuckoo: ${name}: ${message}`, error);
    }
  };
  const warn = (message: string): void => log('warn', message);
  const keyspace = new Keyspace(new Etcd(members, options, warn), name);

  async function load(engine: Engine): Promise<void> {
    const follower = new Follower(keyspace, engine, warn);
    const cluster = new Cluster(keyspace, engine, follower, log, options, threads);
    let missingSince: number | undefined;
    for (let [start, shouldWarn] = [performance.now(), true]; ; await sleep(PAUSE_MS)) {
      try {
        await follower.catchUp(true).catch(async (error) => {
          if (!(error instanceof DatabaseMissing) || !initialData) throw error;
          await create(keyspace, engine, follower, initialData());
          await follower.catchUp(true);
        });
        await cluster.start();
        engine.log = cluster;
        return;
      } catch (cause) {
        const now = performance.now();
        if (cause instanceof DatabaseMissing) {
          missingSince ??= now;
          if (now - missingSince > CREATION_MS) throw cause;
          continue;
        }
        if (!(cause instanceof EtcdFault)) throw cause;
        if (isRefusal(cause) || now - start > ETCD_MS)
          throw new OvsdbError('cluster error', `${name}: ${cause.message}`, undefined, { cause });
        if (shouldWarn) warn(`waiting for ${cause.message}`);
        shouldWarn = false;
      }
    }
  }

  return { name, settings: { mayLag: true }, load, abandon: async () => keyspace.etcd.close() };
}
