// A thread that makes the pieces of long reads. The thread that asks holds their read views.

import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { SharedHeap } from '../../bindings/entrypoints/index.js';
import { Catalog } from '../rows/catalog.js';
import { ReadView } from '../rows/read-view.js';
import { Store } from '../rows/store.js';
import type { Answer, Order } from './orders.js';
import { type Piece, startTask } from './task.js';

const port = parentPort as MessagePort;
const heap = SharedHeap.attach(workerData);
const stores = new Map<string, Store>();
const reads = new Map<number, () => Piece>();

function storeOf(database: string, id: number): Store {
  if (stores.get(database)?.id !== id) stores.set(database, Store.open(new Catalog(heap, database), id));
  return stores.get(database) as Store;
}

port.on('message', (order: Order) => {
  if (order.kind === 'stop') {
    heap.detach();
    return port.postMessage('detached' satisfies Answer);
  }
  const { id } = order;
  if (order.kind === 'drop') return void reads.delete(id);
  try {
    if (order.start) {
      const { database, store, seqno, task } = order.start;
      reads.set(id, startTask(new ReadView(storeOf(database, store), seqno), task));
    }
    const piece = (reads.get(id) as () => Piece)();
    port.postMessage({ id, piece } satisfies Answer, [piece.bytes.buffer as ArrayBuffer]);
  } catch (error) {
    port.postMessage({ id, failure: (error as Error).message } satisfies Answer);
  }
});
port.postMessage(undefined satisfies Answer);
