// The headline figures as ranges over separate runs, since they differ more between processes than between rounds.
// Usage: npm run bench:headlines -- [--docs]

import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { rewriteSections } from './page.js';
import { headlineTable } from './report.js';

const RUNS = 5;

const { docs } = parseArgs({ options: { docs: { type: 'boolean' } } }).values;
const runs = Array.from({ length: RUNS }, (_, run) => {
  console.error(`Run ${run + 1} of ${RUNS}`);
  const args = [...process.execArgv, 'bench/main.js', '--headlines', 'numbers', 'records', 'threads'];
  execFileSync(process.execPath, args, { stdio: ['ignore', 'ignore', 'inherit'] });
  return JSON.parse(readFileSync('build/bench.json', 'utf8')).results;
});
const headlines = headlineTable(runs);
console.log(headlines);
if (docs) rewriteSections('docs/performance.md', { headlines });
