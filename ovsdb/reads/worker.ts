// The entry point of a read worker, which makes the pieces of long reads for a pool (pool.ts). The worker pins nothing:
// the thread that asks for a read holds its read view until the read ends.

import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { SharedHeap } from '../../bindings/entrypoints/index.js';
import { Catalog } from '../rows/catalog.js';
import { ReadView } from '../rows/read-view.js';
import { Store } from '../rows/store.js';
import type { WorkerReply, WorkerRequest } from './messages.js';
import { type Piece, startTask } from './task.js';

/** A worker's time slices are long, since each ends with a message to the pool, and a wait for the next. */
const SLICE_MS = 20;

const port = parentPort as MessagePort;
const heap = SharedHeap.attach(workerData);
/** The store that was last read in each database, by the database's name in the heap. */
const stores = new Map<string, Store>();
/** For each read under way, by id, the function that makes its next piece. */
const reads = new Map<number, () => Piece>();

function storeOf(database: string, id: number): Store {
  if (stores.get(database)?.id !== id) stores.set(database, Store.open(new Catalog(heap, database), id));
  return stores.get(database) as Store;
}

port.on('message', (request: WorkerRequest) => {
  if (request.kind === 'stop') {
    heap.detach();
    return port.postMessage('detached' satisfies WorkerReply);
  }
  const { id } = request;
  if (request.kind === 'drop') return void reads.delete(id);
  try {
    if (request.start) {
      const { database, store, seqno, task } = request.start;
      reads.set(id, startTask(new ReadView(storeOf(database, store), seqno), task, SLICE_MS));
    }
    const piece = (reads.get(id) as () => Piece)();
    port.postMessage({ id, piece } satisfies WorkerReply, [piece.bytes.buffer as ArrayBuffer]);
  } catch (error) {
    port.postMessage({ id, failure: (error as Error).message } satisfies WorkerReply);
  }
});
// Tells the pool that this worker has attached to the heap.
port.postMessage(undefined satisfies WorkerReply);
