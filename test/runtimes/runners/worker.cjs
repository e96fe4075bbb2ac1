// Makes a heap, holds its mutex, and sends its handle to the test.

const { parentPort } = require('node:worker_threads');
const { SharedHeap } = require('shared-cuckoo');

const heap = SharedHeap.create();
heap.map('m', { key: 'string', value: 'bytes' }).set('long key '.repeat(9), Uint8Array.of(1, 2));
heap.mutex('mutex').lock();
parentPort.on('message', () => {}).postMessage(heap.handle);
