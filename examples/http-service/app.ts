// An ordinary Express application. Every worker or process runs one, and they have one page cache and one rate limit.

import express, { type ErrorRequestHandler, type Express } from 'express';
import { rateLimit } from 'express-rate-limit';
import type { SharedHeap } from 'shared-cuckoo';
import { rateLimitStore } from 'shared-cuckoo/cache';
import { openCounts, openPages } from './caches.js';
import { render } from './render.js';

// Express's own handler would send the client a stack trace.
const answerError: ErrorRequestHandler = (error, _request, response, _next) => {
  if (!error.status) console.error(error);
  response.sendStatus(error.status ?? 500);
};

/** `limit` is in requests a minute, for each client. Replies name `worker` as the one that has served them. */
export function createApp(heap: SharedHeap, limit: number, worker: number): Express {
  const pages = openPages(heap);
  const app = express();
  app.use(rateLimit({ windowMs: 60_000, limit, store: rateLimitStore(openCounts(heap)) }));

  app.get('/pages/:topic', async (request, response) => {
    let isRenderedHere = false;
    // Requests for a page that is being rendered, in any worker, wait for that rendering.
    const page = await pages.fetch(request.params.topic, (topic) => {
      isRenderedHere = true;
      return render(topic);
    });
    response.set({ 'X-Worker': String(worker), 'X-Cache': isRenderedHere ? 'miss' : 'hit' }).send(page);
  });

  app.get('/stats', (_request, response) => {
    response.json(pages.stats());
  });
  return app.use(answerError);
}
