// Measures the built package through its public API. docs/performance.md describes the method.

import { mkdirSync, writeFileSync } from 'node:fs';
import { availableParallelism, cpus } from 'node:os';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { parseArgs } from 'node:util';
import { SharedHeap } from 'shared-cuckoo';
import { drawChart } from './chart.js';
import { OURS, timeOnly } from './measure.js';
import { PEER } from './ovsdb/figures.js';
import { rewriteSections } from './page.js';
import { startLibcuckoo } from './peers/libcuckoo.js';
import { HEADLINES, headlineTable, resultLine, resultTable, verdictTable } from './report.js';
import { builds } from './suites/builds.js';
import { caches, readTrace } from './suites/cache.js';
import { cluster } from './suites/cluster.js';
import { crowded } from './suites/crowded.js';
import { embedded } from './suites/embedded.js';
import { growth } from './suites/growth.js';
import { machine } from './suites/machine.js';
import { numbers } from './suites/numbers.js';
import { objects } from './suites/objects.js';
import { OVN_WORKS, ovn } from './suites/ovn.js';
import { OVSDB_WORKS, ovsdb } from './suites/ovsdb.js';
import { processes } from './suites/processes.js';
import { records } from './suites/records.js';
import { runtimes } from './suites/runtimes.js';
import { snapshots } from './suites/snapshots.js';
import { cmap, threads } from './suites/threads.js';
import { judge } from './targets.js';
import { warm } from './warm.js';

/**
 * @typedef {object} Context
 * @property {SharedHeap} heap
 * @property {ReturnType<typeof startLibcuckoo>} libcuckoo
 * @property {ReturnType<typeof readTrace>[]} traces
 * @property {string} [baseline] The URL of another build's main entry.
 * @property {boolean} full
 * @property {number} rounds
 * @property {number} ops Operations in a round, where the work does not fix their number.
 * @property {string[]} [works] The only works of the suites ovsdb and ovn to run.
 * @property {string[]} servers The servers that those suites measure.
 * @property {number} serverRounds The rounds of those suites, each of which starts new servers.
 * @property {number} scale The size of the ovn suite's network, as a fraction of the usual one.
 */

// The diagnostics' timer starts in `objects`, and `growth`'s further heaps make calls into the core polymorphic.
const SUITES = { numbers, records, threads, cmap, machine, caches, snapshots, objects, growth, crowded };
/** These need Debian's servers or take long, so they run only when they are named. They have pages of their own. */
const PAGES = { 'docs/ovsdb-performance.md': { embedded, ovsdb, ovn, cluster }, 'docs/processes.md': { processes } };
const ALL = Object.assign({}, SUITES, ...Object.values(PAGES));
/** It needs Chromium and installs other runtimes, so it runs only when it is named, or for the docs. */
const ELSEWHERE = 'runtimes';
const WORKS = { ovsdb: Object.keys(OVSDB_WORKS), ovn: Object.keys(OVN_WORKS) };
const SERVERS = { ours: OURS, peer: PEER };
const USAGE = `Usage: npm run bench -- [--full] [--docs] [--headlines] [--baseline DIST] [--trace FILE]... [${[...Object.keys(ALL), ELSEWHERE].join('] [')}]
  --full   more rounds, and up to 10,000,000 keys
  --headlines  time only the headline rows
  --baseline  compare with another build's dist folder, in place of the usual suites
  --trace  a cache's accesses, as big-endian 32-bit keys, for the miss ratios
  --docs   a full run of every suite, which rewrites the figures and the chart in docs/
           The suites embedded, ovsdb, ovn, cluster and processes run only when named; with --docs, name those of one page.
For the suites ovsdb and ovn:
  --work NAME,...  run only these works; million and growth run only when named, or with --full
           ovsdb: ${WORKS.ovsdb.join(' ')}
           ovn: ${WORKS.ovn.join(' ')}
  --rounds N  the number of rounds, in place of 1, or 5 with --full
  --only ours|peer  leave the other server out
  --scale FRACTION  shrink the network of the suite ovn`;

/** The part of the context that is for the suites ovsdb and ovn. @param {string[]} suites Those that will run. */
function serverOptions({ work, rounds, only, scale, full, docs }, suites) {
  if (docs && (work || only || scale)) throw new Error('--docs cannot be used with --work, --only or --scale');
  const works = work?.flatMap((names) => names.split(','));
  const unknown = works?.find((name) => !suites.some((suite) => WORKS[suite]?.includes(name)));
  if (unknown !== undefined) throw new Error(`No suite that is named has the work ${JSON.stringify(unknown)}`);
  if (only && !Object.hasOwn(SERVERS, only)) throw new Error('--only takes ours or peer');
  if (rounds && !/^[1-9]\d*$/.test(rounds)) throw new Error('--rounds takes a positive integer');
  if (scale && !(scale > 0 && scale <= 1)) throw new Error('--scale takes a number above 0, and at most 1');
  return {
    works,
    servers: only ? [SERVERS[only]] : Object.values(SERVERS),
    serverRounds: Number(rounds ?? (full || docs ? 5 : 1)),
    scale: Number(scale ?? 1),
  };
}

function parse() {
  try {
    const { values, positionals } = parseArgs({
      options: {
        full: { type: 'boolean' },
        docs: { type: 'boolean' },
        headlines: { type: 'boolean' },
        baseline: { type: 'string' },
        trace: { type: 'string', multiple: true },
        work: { type: 'string', multiple: true },
        rounds: { type: 'string' },
        only: { type: 'string' },
        scale: { type: 'string' },
      },
      allowPositionals: true,
    });
    const page = Object.keys(PAGES).find(
      (path) => positionals.length > 0 && positionals.every((name) => Object.hasOwn(PAGES[path], name)),
    );
    const unknown = positionals.find(
      (name) => (values.docs && !page) || !(Object.hasOwn(ALL, name) || name === ELSEWHERE),
    );
    if (unknown) throw new Error(`Unexpected suite ${JSON.stringify(unknown)}`);
    const baseline = values.baseline && pathToFileURL(resolve(values.baseline, 'bindings/entrypoints/index.js')).href;
    const named = Object.keys(ALL).filter((name) => positionals.includes(name));
    const names = baseline ? ['builds', ...named] : positionals.length === 0 ? Object.keys(SUITES) : named;
    const elsewhere = (values.docs && !page) || positionals.includes(ELSEWHERE);
    const docs = values.docs && (page ?? 'docs/performance.md');
    if (values.headlines) timeOnly(HEADLINES);
    const traces = (values.trace ?? []).map(readTrace);
    const full = Boolean(values.full || values.docs);
    return { names, baseline, elsewhere, traces, docs, full, forServers: serverOptions(values, names) };
  } catch (error) {
    console.error(`${error.message}\n${USAGE}`);
    return process.exit(1);
  }
}

const { names, baseline, elsewhere, traces, docs, full, forServers } = parse();
const heap = SharedHeap.create({ maxBytes: 2 ** 30 });
warm(heap);
const wantsLibcuckoo = names.includes('numbers') || names.includes('threads');
const libcuckoo = wantsLibcuckoo ? startLibcuckoo() : undefined;
const context = { heap, libcuckoo, baseline, traces, full, rounds: full ? 9 : 5, ops: full ? 1e6 : 5e5, ...forServers };

const sections = {
  machineName: `${cpus()[0].model}, ${availableParallelism()} cores, ${process.platform} ${process.arch}, Node ${process.versions.node}.`,
};
const results = [];
try {
  for (const name of names) {
    const first = results.length;
    for await (const result of { ...ALL, builds }[name](context)) {
      if (Object.values(result.samples)[0].length === 0) continue;
      console.error(resultLine(result));
      results.push(result);
    }
    sections[name] = resultTable(results.slice(first).filter(({ work }) => !HEADLINES.includes(work)));
  }
} finally {
  libcuckoo?.close();
}
if (results.some(({ work }) => HEADLINES.includes(work))) sections.headlines = headlineTable([results]);
if (elsewhere) sections.runtimes = await runtimes(context.rounds);
const verdicts = judge(results);
sections.targets = verdictTable(verdicts);

console.log(
  `\nNanoseconds an operation, unless a unit is given: median ±spread, and (our speed over the peer's).\n\n${Object.values(sections).join('\n\n')}\n`,
);
if (wantsLibcuckoo && !libcuckoo) console.log('libcuckoo: absent. Install g++ and libcuckoo-dev to measure it.');
mkdirSync('build', { recursive: true });
writeFileSync('build/bench.json', JSON.stringify({ machine: sections.machineName, full, results, verdicts }, null, 1));
console.log('Every sample is in build/bench.json.');

if (docs) {
  // The page's headlines are ranges over several runs; see headlines.js.
  delete sections.headlines;
  rewriteSections(docs, sections);
  if (elsewhere) writeFileSync('docs/performance.svg', drawChart(results));
}
