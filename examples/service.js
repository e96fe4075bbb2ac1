// A small multi-worker service to inspect. Start it, and then, in another terminal:
//   npx cuckooctl -t service list-commands

import { isMainThread, Worker, workerData } from 'node:worker_threads';
import { SharedHeap } from 'shared-cuckoo';
import { serveControl } from 'shared-cuckoo/control';
import { commands, coverage, logger, prometheus, stopwatch } from 'shared-cuckoo/diagnostics';

const heap = isMainThread ? SharedHeap.create() : SharedHeap.attach(workerData);
const hits = heap.map('hits', { key: 'string', value: 'u32' });
const templates = heap.refMap('templates', {
  key: 'string',
  value: 'string',
  init: (path) => `<h1>${path}</h1>`,
  format: (path, template) => `${path} (${template.length} characters)`,
});
const [requests, latency, log] = [coverage(heap, 'requests'), stopwatch(heap, 'request'), logger(heap, 'service')];

/** @param {string} path */
async function serve(path) {
  requests.inc();
  log.dbg(() => `serving ${path}`);
  const template = await templates.refAsync(path);
  try {
    hits.add(path, 1);
    await new Promise((resolve) => setTimeout(resolve, 50 * Math.random() ** 3));
  } finally {
    template.unref();
  }
}

if (isMainThread) {
  const workers = [1, 2, 3].map(() => new Worker(new URL(import.meta.url), { workerData: heap.handle }));
  const server = await serveControl(heap, { name: 'service' });
  const stop = async () => {
    await Promise.all(workers.map((worker) => worker.terminate()));
    await server.close();
  };
  commands(heap).register('metrics', () => prometheus(heap));
  commands(heap).register(
    'hits/forget',
    { usage: 'PATH', minArgs: 1 },
    ([path]) => `${hits.take(path) ?? 0} forgotten`,
  );
  commands(heap).register('exit', stop);
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, stop);
  log.info(`listening on ${server.path}`);
} else {
  for (;;) await latency.time(() => serve(`/page/${Math.floor(20 * Math.random() ** 2)}`));
}
