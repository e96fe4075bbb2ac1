// What the library is meant to achieve, and whether a run did.

import { median, OURS, speedup } from './measure.js';

/** The work, its peers (the best counts), and how many times as fast as that we should be. */
const SPEEDS = [
  ['u32 1M: get, hits', ['Map'], 2],
  ['u32 10k: get, hits', ['Map'], 0.8],
  ['u32 1M: get, hits', ['libcuckoo'], 1.1],
  ['u32 10M: get, hits', ['libcuckoo'], 1.1],
  ['u32 1M: overwrite', ['libcuckoo'], 1.15],
  ['u32 1M: add', ['libcuckoo'], 1.15],
  ['u32 1M: delete, to empty', ['libcuckoo'], 0.9],
  ['u32 1M: getMany', ['Map'], 3],
  ['u32 1M: inserts from empty', ['Map'], 2],
  ['u32 1M: inserts from empty', ['libcuckoo'], 1.5],
  ['16-character 1M: get, new strings', ['Map'], 1.5],
  ['16-character 1M: get, new strings', ['sharedmap', 'lmdb'], 3],
  ['16-character 1M: set, new strings', ['sharedmap', 'lmdb'], 3],
  ['16-character 10k: get, new strings', ['sharedmap', 'lmdb'], 8],
  ['16-character 10k: set, new strings', ['sharedmap', 'lmdb'], 8],
  ['u32 1M: forEach', ['Map'], 0.5],
  ['u32 1M: columns', ['Map'], 1],
  ['16-character 1M: getMany, new strings', ['Map'], 3],
  ['16-character 1M: addMany, new strings', ['Map'], 3],
  ['objects 10k: get, frozen', ['Map'], 0.8],
  ['objects 10k: get, frozen', ['lmdb'], 8],
  ['objects 10k: get, structured', ['lmdb'], 1.5],
  ['objects 10k: set, structured', ['lmdb'], 1.3],
  ['100-byte values 10k: read', ['lmdb'], 4],
  ['2 threads: reads', ['1 thread'], 1.85],
  ['2 threads: 1% mutations', ['locked table'], 4],
  ['cache 10k: hit, new strings, frozen objects, with a TTL and ttlResolution 1', ['lru-cache'], 0.9],
  ['cache 1M: hit, numbers', ['lru-cache'], 1],
  ['cache 10k: evicting set, new strings', ['lru-cache'], 0.8],
  ['cache 1M: hits on 2 threads', ['1 thread'], 1.8],
  ['longest insert on the way to 10M keys', ['Map'], 20],
  ['2 processes: cache get', ['Redis'], 20],
  ['2 processes: cache get', ['lmdb'], 1.5],
  ...['set', 'increment'].flatMap((work) =>
    ['Redis', 'lmdb'].map((peer) => [`2 processes: cache ${work}`, [peer], 10]),
  ),
  ...Object.entries({
    'one-row inserts': 1.3,
    'updates by UUID': 1.3,
    'add one element to a set of 10,000': 2.5,
    'select among 100,000 rows, without an index': 2,
    'one update to 200 monitors: all match': 1.2,
    'one update to 200 monitors: one matches': 2,
    '10 clients ask for 100,000 rows at once': 14,
    'a small commit’s worst wait meanwhile': 200,
    'a small commit’s worst wait during compaction': 30,
    'start with 100,000 rows': 1.8,
    'resident memory then': 1.3,
    'a worker’s embedded read by UUID': 30,
    'OVN: a new port reaches all clients': 1.5,
    'OVN: a port’s removal reaches all clients': 1.5,
    'OVN: resident memory': 1,
    'OVN: peak memory': 1,
    'pipelined commits, 100 at a time, on the leader': 1,
    'pipelined commits, 100 at a time, on all three': 1,
  }).map(([work, target]) => [work, ['ovsdb-server'], target]),
  ...['start', 'resident memory', 'all to one client', 'compaction'].map((work) => [
    `1,000,000 rows: ${work}, by the row`,
    ['100,000 rows'],
    1,
  ]),
];

/** The work, its peer, and how many times its time we may take. */
const COSTS = [
  ['RefMap 1k: ref and unref of a live key', 'our get', 3],
  ['RefMap 100k: ref and unref of a live key', 'our get', 3],
  ['atomic u32: add', 'Atomics.add', 1.5],
  ['stopwatch: record', 'Atomics.add', 3],
];

const CEILINGS = [
  ...['u32', 'strings', 'cache'].flatMap((name) => ['save', 'load'].map((work) => [`${name} 1M: ${work}`, 1000])),
  ['memory from 100k to 10M keys: most', 20],
  ['memory from 100k to 10M keys: mean', 15],
  ['memory: peak while growing, over final', 1.1],
];

/**
 * @typedef {{ what: string, measured: number, target: number, atMost: boolean, met: boolean }} Verdict
 * @param {import('./measure.js').Result[]} results
 * @returns {Verdict[]} For the targets whose work and peers were measured.
 */
export function judge(results) {
  const verdicts = [];
  const of = (/** @type {string} */ work, name = OURS) => results.find((result) => result.work === work)?.samples[name];
  const add = (what, measured, target, atMost) =>
    verdicts.push({ what, measured, target, atMost, met: atMost ? measured <= target : measured >= target });
  for (const [work, peers, target] of SPEEDS) {
    if (![OURS, ...peers].every((name) => of(work, name))) continue;
    const speed = Math.min(...peers.map((peer) => speedup(of(work), of(work, peer))));
    add(`${work}; speed over ${peers.length > 1 ? 'the better of ' : ''}${peers.join(' and ')}`, speed, target, false);
  }
  for (const { work } of results.filter((result) => result.work.startsWith('2 processes: ')))
    add(`${work}; speed over threads`, speedup(of(work), of(work, 'threads')), 0.95, false);
  const mixed = '2 threads: 10% writes';
  if (of(mixed))
    add('8 threads: 10% writes; speed over 2 threads', speedup(of(mixed, '8 threads'), of(mixed)), 0.8, false);
  for (const [work, peer, target] of COSTS) {
    if (of(work)) add(`${work}; time over ${peer}`, speedup(of(work, peer), of(work)), target, true);
  }
  for (const { work } of results.filter((result) => result.work.startsWith('misses: ')))
    add(`${work}; %, against lru-cache's`, of(work)[0], of(work, 'lru-cache')[0], true);
  for (const [work, target] of CEILINGS) if (of(work)) add(work, median(of(work)), target, true);
  for (const work of ['get, hits', 'inserts from empty']) {
    const rise = (/** @type {string} */ name) =>
      median(of(`u32 10M: ${work}`, name)) / median(of(`u32 1M: ${work}`, name));
    if (of(`u32 10M: ${work}`, 'libcuckoo'))
      add(`u32 ${work}: cost at 10M over 1M, against libcuckoo's`, rise(OURS), rise('libcuckoo'), true);
  }
  return verdicts;
}
