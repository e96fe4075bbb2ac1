// An ordinary Express application. Every worker runs one, and they have one page cache and one rate limit.

import type { AddressInfo } from 'node:net';
import { parentPort, threadId, workerData } from 'node:worker_threads';
import express, { type ErrorRequestHandler } from 'express';
import { rateLimit } from 'express-rate-limit';
import { type HeapHandle, SharedHeap } from 'shared-cuckoo';
import { rateLimitStore } from 'shared-cuckoo/cache';
import { openCounts, openPages } from './caches.js';
import { render } from './render.js';

export interface WorkerSettings {
  handle: HeapHandle;
  /** Requests a minute, for each client. */
  limit: number;
}

const { handle, limit } = workerData as WorkerSettings;
const heap = SharedHeap.attach(handle);
const pages = openPages(heap);

const app = express();
// One hop: the front, which names the client.
app.set('trust proxy', 1);
app.use(rateLimit({ windowMs: 60_000, limit, store: rateLimitStore(openCounts(heap)) }));

app.get('/pages/:topic', async (request, response) => {
  let isRenderedHere = false;
  // Requests for a page that is being rendered, in any worker, wait for that rendering.
  const page = await pages.fetch(request.params.topic, (topic) => {
    isRenderedHere = true;
    return render(topic);
  });
  response.set({ 'X-Worker': String(threadId), 'X-Cache': isRenderedHere ? 'miss' : 'hit' }).send(page);
});

app.get('/stats', (_request, response) => {
  response.json(pages.stats());
});

// Express's own handler would send the client a stack trace.
const answerError: ErrorRequestHandler = (error, _request, response, _next) => {
  if (!error.status) console.error(error);
  response.sendStatus(error.status ?? 500);
};
app.use(answerError);

const server = app.listen(0, '127.0.0.1', (error) => {
  if (error) throw error;
  parentPort?.postMessage((server.address() as AddressInfo).port);
});
