// Measures the built package through its public API. docs/performance.md describes the method.

import { mkdirSync, writeFileSync } from 'node:fs';
import { availableParallelism, cpus } from 'node:os';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { parseArgs } from 'node:util';
import { SharedHeap } from 'shared-cuckoo';
import { drawChart } from './chart.js';
import { timeOnly } from './measure.js';
import { rewriteSections } from './page.js';
import { startLibcuckoo } from './peers/libcuckoo.js';
import { HEADLINES, headlineTable, resultLine, resultTable, verdictTable } from './report.js';
import { builds } from './suites/builds.js';
import { caches, readTrace } from './suites/cache.js';
import { cluster } from './suites/cluster.js';
import { crowded } from './suites/crowded.js';
import { growth } from './suites/growth.js';
import { machine } from './suites/machine.js';
import { numbers } from './suites/numbers.js';
import { objects } from './suites/objects.js';
import { ovsdb } from './suites/ovsdb.js';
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
 */

// The diagnostics' timer starts in `objects`, and `growth`'s further heaps make calls into the core polymorphic.
const SUITES = { numbers, records, threads, cmap, machine, caches, snapshots, objects, growth, crowded };
/** These need Debian's servers, so they run only when they are named. They have pages of their own. */
const PAGES = { 'docs/ovsdb-performance.md': { ovsdb, cluster }, 'docs/processes.md': { processes } };
const ALL = Object.assign({}, SUITES, ...Object.values(PAGES));
/** It needs Chromium and installs other runtimes, so it runs only when it is named, or for the docs. */
const ELSEWHERE = 'runtimes';
const USAGE = `Usage: npm run bench -- [--full] [--docs] [--headlines] [--baseline DIST] [--trace FILE]... [${[...Object.keys(ALL), ELSEWHERE].join('] [')}]
  --full   more rounds, and up to 10,000,000 keys
  --headlines  time only the headline rows
  --baseline  compare with another build's dist folder, in place of the usual suites
  --trace  a cache's accesses, as big-endian 32-bit keys, for the miss ratios
  --docs   a full run of every suite, which rewrites the figures and the chart in docs/
           The suites ovsdb, cluster and processes run only when named; with --docs, name the first two, or the last.`;

function parse() {
  try {
    const { values, positionals } = parseArgs({
      options: {
        full: { type: 'boolean' },
        docs: { type: 'boolean' },
        headlines: { type: 'boolean' },
        baseline: { type: 'string' },
        trace: { type: 'string', multiple: true },
      },
      allowPositionals: true,
    });
    const page = Object.keys(PAGES).find(
      (path) => positionals.toSorted().join() === Object.keys(PAGES[path]).sort().join(),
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
    return { names, baseline, elsewhere, traces, docs, full: Boolean(values.full || values.docs) };
  } catch (error) {
    console.error(`${error.message}\n${USAGE}`);
    return process.exit(1);
  }
}

const { names, baseline, elsewhere, traces, docs, full } = parse();
const heap = SharedHeap.create({ maxBytes: 2 ** 30 });
warm(heap);
const wantsLibcuckoo = names.includes('numbers') || names.includes('threads');
const libcuckoo = wantsLibcuckoo ? startLibcuckoo() : undefined;
const context = { heap, libcuckoo, baseline, traces, full, rounds: full ? 9 : 5, ops: full ? 1e6 : 5e5 };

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
