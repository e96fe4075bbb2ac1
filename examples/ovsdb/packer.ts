// A worker that packs the shop's orders. Two workers never pack the same one, and each read sees whole orders, so the
// books always balance.

import { threadId, workerData } from 'node:worker_threads';
import { SharedHeap } from 'shared-cuckoo';
import { attachDatabase } from 'shared-cuckoo/ovsdb';
import { schema } from './schema.js';

const shop = attachDatabase(SharedHeap.attach(workerData), schema);
const sum = (numbers: number[]): number => numbers.reduce((a, b) => a + b, 0);

/** Returns false if no order is waiting. */
function packOne(): Promise<boolean> {
  return shop.transaction((tx) => {
    const [order] = tx.table('Order').find({ state: 'placed' }, { limit: 1 });
    if (order) tx.table('Order').update(order._uuid, { state: 'packed' });
    return order !== undefined;
  });
}

let packed = 0;
// The monitor wakes this worker whenever an order is placed.
for await (const _ of shop.monitor({ Order: { where: [['state', '==', 'placed']], select: { delete: false } } })) {
  while (await packOne()) packed++;
  const { orders, stock, sold } = shop.read((view) => ({
    orders: view.table('Order').size,
    stock: sum(Array.from(view.table('Product'), ({ stock }) => stock)),
    sold: sum(Array.from(view.table('Line'), ({ count }) => count)),
  }));
  console.log(`worker ${threadId}: packed ${packed} of ${orders}; ${stock} in stock + ${sold} sold = ${stock + sold}`);
}
