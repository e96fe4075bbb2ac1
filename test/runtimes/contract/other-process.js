// One of the processes that processes.js starts, and its worker.

import process from 'node:process';
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';
import { openHeap } from 'shared-cuckoo/processes';
import { serve } from './serve.js';

const job = isMainThread ? JSON.parse(process.argv[2]) : workerData;
const open = () => openHeap(job.name, { directory: job.directory }).handle;

if (!isMainThread) parentPort.postMessage(await serve({ ...job, handle: job.handle ?? open() }));
else if (job.who === 'main') console.log(await serve({ ...job, handle: open() }));
else {
  const handle = job.who === 'handle' ? open() : undefined;
  new Worker(new URL(import.meta.url), { workerData: { ...job, handle } }).once('message', console.log);
}
