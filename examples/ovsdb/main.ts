// Serves a small shop on loopback. A client places orders over the socket, and two workers pack them from shared
// memory. `npm run ovsdb -- SECONDS` ends by itself.

import { setTimeout } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { SharedHeap } from 'shared-cuckoo';
import { connect, OvsdbError, openDatabase, serveOvsdb } from 'shared-cuckoo/ovsdb';
import { FIRST_STOCK, PRODUCTS, schema } from './schema.js';

const seconds = Number(process.argv[2] ?? Number.POSITIVE_INFINITY);
if (!(seconds > 0)) throw new RangeError(`The argument must be a number of seconds, not ${process.argv[2]}`);

const heap = SharedHeap.create();
const shop = await openDatabase(heap, { schema, secondaryIndexes: { Order: [['state']] } });
await shop.transaction((tx) => {
  for (const name of PRODUCTS) tx.table('Product').insert({ name, stock: FIRST_STOCK });
});

const server = await serveOvsdb(heap, { databases: [shop], remotes: ['ptcp:0:127.0.0.1'] });
console.log(`Serving Shop on ${server.addresses[0]}. Ctrl-C stops it.`);
console.log(`With Open vSwitch installed, try: ovsdb-client monitor ${server.addresses[0]} Shop Product`);
const packers = [1, 2].map(() => new Worker(new URL('packer.js', import.meta.url), { workerData: heap.handle }));

// The client has a heap of its own, as it would on another machine.
const client = await connect(SharedHeap.create(), server.addresses, { schema });

/** Takes from the stock and places the order, both or neither. The schema refuses a stock below zero. */
function order(name: string, count: number): Promise<string> {
  return client.transaction((tx) => {
    const [product] = tx.table('Product').find({ name });
    tx.table('Product').update(product._uuid, { stock: product.stock - count });
    const line = tx.table('Line').insert({ product: product._uuid, count });
    return tx.table('Order').insert({ state: 'placed', lines: [line] });
  });
}

for (const end = Date.now() + 1000 * seconds; Date.now() < end; await setTimeout(500)) {
  const name = PRODUCTS[Math.floor(Math.random() * PRODUCTS.length)];
  await order(name, 1 + (Date.now() % 3)).catch((error) => {
    if (!(error instanceof OvsdbError && error.column === 'stock')) throw error;
    console.log(`There is not enough ${name}.`);
  });
}

await Promise.all(packers.map((worker) => worker.terminate()));
await client.close();
await server.close();
await shop.close();
