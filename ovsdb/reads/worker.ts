// A thread that makes the pieces of long reads. The thread that asks holds their read views.

import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { SharedHeap } from '../../bindings/entrypoints/index.js';
import { Catalog } from '../rows/catalog.js';
import { ReadView } from '../rows/read-view.js';
import { Store } from '../rows/store.js';
import type { WorkerReply, WorkerRequest } from './messages.js';
import { type Piece, startTask } from './task.js';

const port = parentPort as MessagePort;
const heap = SharedHeap.attach(workerData);
const stores = new Map<string, Store>();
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
      reads.set(id, startTask(new ReadView(storeOf(database, store), seqno), task));
    }
    const piece = (reads.get(id) as () => Piece)();
    port.postMessage({ id, piece } satisfies WorkerReply, [piece.bytes.buffer as ArrayBuffer]);
  } catch (error) {
    port.postMessage({ id, failure: (error as Error).message } satisfies WorkerReply);
  }
});
port.postMessage(undefined satisfies WorkerReply);
