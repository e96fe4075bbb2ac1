// The contract in Node, Deno or Bun: with the argument `web`, on web Workers; otherwise on node:worker_threads.

import process from 'node:process';
import { Worker as NodeWorker } from 'node:worker_threads';
import { runSingleThread } from './single.js';
import { runWithWorkers } from './threads.js';

const url = new URL('./worker.js', import.meta.url);
const start = () =>
  process.argv[2] === 'web' ? new Worker(url, { type: 'module' }) : new NodeWorker(new URL('./node-worker.js', url));
console.log(JSON.stringify({ ...(await runSingleThread()), ...(await runWithWorkers(start)) }));
process.exit(0);
