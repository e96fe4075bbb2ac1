// Serves a small shop on loopback, takes orders, and has two workers audit it. `npm run ovsdb -- SECONDS` ends by itself.

import { setTimeout } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { SharedHeap } from 'shared-cuckoo';
import { openDatabase, serveOvsdb } from 'shared-cuckoo/ovsdb';
import { FIRST_STOCK, type Product, schema } from './schema.js';

const seconds = Number(process.argv[2] ?? Number.POSITIVE_INFINITY);
if (!(seconds > 0)) throw new RangeError(`The argument must be a number of seconds, not ${process.argv[2]}`);

const heap = SharedHeap.create();
const shop = await openDatabase(heap, { schema });
const row = (name: string) => ({ op: 'insert', table: 'Product', row: { name, stock: FIRST_STOCK } });
await shop.transact(['tea', 'coffee', 'cocoa'].map(row));

const server = await serveOvsdb(heap, { databases: [shop], remotes: ['ptcp:0:127.0.0.1'] });
console.log(`Serving Shop on ${server.addresses[0]}. Ctrl-C stops it.`);
console.log(`With Open vSwitch installed, try: ovsdb-client monitor ${server.addresses[0]} Shop Product`);
const auditors = [1, 2].map(() => new Worker(new URL('auditor.js', import.meta.url), { workerData: heap.handle }));

/** Takes from the stock and makes the order, both or neither. */
async function sell({ _uuid, name }: Product, count: number): Promise<void> {
  const results = await shop.transact([
    { op: 'mutate', table: 'Product', where: [['name', '==', name]], mutations: [['stock', '-=', count]] },
    { op: 'insert', table: 'Line', 'uuid-name': 'line', row: { product: ['uuid', _uuid], count } },
    { op: 'insert', table: 'Order', row: { lines: ['named-uuid', 'line'] } },
  ]);
  const refusal = results.find((result) => result?.error);
  if (refusal) console.log(`No ${count} of ${name}: ${refusal.details}`);
}

for (const end = Date.now() + 1000 * seconds; Date.now() < end; await setTimeout(200)) {
  const products = shop.read((view) => [...view.table<Product>('Product')].filter(({ stock }) => stock > 0));
  if (products.length > 0) await sell(products[Math.floor(Math.random() * products.length)], 1 + (Date.now() % 3));
}

await Promise.all(auditors.map((worker) => worker.terminate()));
await server.close();
await shop.close();
