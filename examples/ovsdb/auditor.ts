// A worker that reads the shop from shared memory. Each read sees whole orders, so its books always balance.

import { setTimeout } from 'node:timers/promises';
import { threadId, workerData } from 'node:worker_threads';
import { SharedHeap } from 'shared-cuckoo';
import { attachDatabase } from 'shared-cuckoo/ovsdb';
import type { Line, Product } from './schema.js';

const shop = attachDatabase(SharedHeap.attach(workerData), 'Shop');
const sum = (numbers: number[]): number => numbers.reduce((a, b) => a + b, 0);

for (;;) {
  const { orders, stock, sold } = shop.read((view) => ({
    orders: view.table('Order').size,
    stock: sum(Array.from(view.table<Product>('Product'), ({ stock }) => stock)),
    sold: sum(Array.from(view.table<Line>('Line'), ({ count }) => count)),
  }));
  console.log(`worker ${threadId}: ${orders} orders; ${stock} in stock + ${sold} sold = ${stock + sold}`);
  await setTimeout(2000);
}
