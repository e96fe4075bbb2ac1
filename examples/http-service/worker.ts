// One of the worker threads that main.ts starts.

import type { AddressInfo } from 'node:net';
import { parentPort, threadId, workerData } from 'node:worker_threads';
import { type HeapHandle, SharedHeap } from 'shared-cuckoo';
import { createApp } from './app.js';

export interface WorkerSettings {
  handle: HeapHandle;
  limit: number;
}

const { handle, limit } = workerData as WorkerSettings;
// One hop: the front, which names the client.
const app = createApp(SharedHeap.attach(handle), limit, threadId).set('trust proxy', 1);

const server = app.listen(0, '127.0.0.1', (error) => {
  if (error) throw error;
  parentPort?.postMessage((server.address() as AddressInfo).port);
});
