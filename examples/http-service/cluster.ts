// Runs server.ts in several processes, and replaces any that is killed. This process never opens the heap.
// Usage: npm run example:cluster -- [--port 8080] [--workers 4] [--limit 100] [--directory FOLDER]

import cluster from 'node:cluster';
import { fileURLToPath } from 'node:url';
import { options } from './options.js';

let isStopping = false;

function stop(): void {
  isStopping = true;
  for (const worker of Object.values(cluster.workers ?? {})) worker?.process.kill();
}

cluster.setupPrimary({ exec: fileURLToPath(new URL('server.js', import.meta.url)) });
cluster.on('exit', (_worker, code, signal) => {
  if (signal && !isStopping) cluster.fork();
  // One that has failed by itself, as on a port that is taken, would fail again.
  else if (code) process.exitCode = code;
});
process.on('SIGINT', stop).on('SIGTERM', stop);
for (let started = 0; started < options.workers; started++) cluster.fork();
