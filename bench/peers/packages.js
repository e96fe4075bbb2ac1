// The peers from npm, behind a Map's methods.

import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Redis } from 'ioredis';
import { open } from 'lmdb';
import SharedMap from 'sharedmap/index.umd.js';

const FASTEST = { noSync: true, noMemInit: true, useWritemap: true, overlappingSync: false, mapSize: 2 ** 32 };

/** Sized ahead to be half full. It stores strings only. @param {number} size @param {number} keyLength */
export function openSharedmap(size, keyLength) {
  // A key needs room for a terminator, and its `clear` keeps the chains: it serves only to touch the pages.
  const create = () => new SharedMap(2 * size, keyLength + 1, 8);
  let map = create();
  return {
    get: (/** @type {string} */ key) => Number(map.get(key)),
    set: (/** @type {string} */ key, /** @type {number} */ value) => map.set(key, value),
    clear() {
      map = create();
      map.clear();
    },
    get size() {
      return map.length;
    },
  };
}

/**
 * Never synced to disk. `batch` makes a whole loop of writes one transaction, which is by far its
 * fastest way, though other threads see none of them until it ends.
 * @param {{ key: string, value: string }} types
 */
export function openLmdb({ key, value }) {
  const path = mkdtempSync(join(tmpdir(), 'shared-cuckoo-bench-'));
  const db = open({
    path,
    ...FASTEST,
    keyEncoding: key === 'u32' ? 'uint32' : undefined,
    encoding: value === 'bytes' ? 'binary' : 'msgpack',
    sharedStructuresKey: value !== 'json' ? undefined : key === 'u32' ? 0xffff_ffff : Symbol.for('structures'),
  });
  return {
    get: (/** @type {string | number} */ key) => db.get(key),
    set: (/** @type {string | number} */ key, /** @type {unknown} */ value) => db.putSync(key, value),
    getLent: (/** @type {string | number} */ key) => db.getBinaryFast(key),
    batch: (/** @type {() => void} */ writes) => void db.transactionSync(writes),
    clear: () => db.clearSync(),
    get size() {
      return db.getStats().entryCount - (value === 'json' ? 1 : 0);
    },
    async close() {
      await db.close();
      rmSync(path, { recursive: true });
    },
  };
}

/** For strings, and for several processes. Nothing waits for a disk. @param {string} path */
export const openLmdbAt = (path) => open({ ...FASTEST, path, encoding: 'string' });

/** @param {string} path A Unix socket. */
export const openRedis = (path) => new Redis({ path });
