// Compiles with @types/node.

import { createReadStream } from 'node:fs';
import type { Codec } from 'shared-cuckoo';
import { SharedHeap } from 'shared-cuckoo';
import { attachDatabase, openDatabase, serveOvsdb } from 'shared-cuckoo/ovsdb';
import { type OpenHeapOptions, openHeap, removeHeap } from 'shared-cuckoo/processes';
import { load, saveFile } from 'shared-cuckoo/snapshot';
import { trimHeap } from 'shared-cuckoo/trim';
import { cell, map } from './anywhere.js';

declare const buffer: Buffer;
declare const codec: Codec<Buffer>;
map.set(buffer, buffer);
cell.set(buffer);
SharedHeap.create().map('m', { key: 'u32', value: codec }).getOrInsert(1, buffer).readUInt8();

load(map, createReadStream('saved'));
saveFile(map, new URL('file:///saved'));

const heap = SharedHeap.create();
openDatabase(heap, { file: 'net.db' }).then((one) => serveOvsdb(heap, { databases: [one], remotes: [] }));
export const trimmed: Promise<number> = trimHeap(heap);
const attached = attachDatabase(heap, 'Net');
export const port: string = attached.read((view) => view.table<{ name: string }>('Port').find({ name: 'a' })[0].name);
// @ts-expect-error: only the thread that has opened a database can serve it
serveOvsdb(heap, { databases: [attached], remotes: [] });

const options: OpenHeapOptions = { maxBytes: 2 ** 24, keep: true, fallback: true };
export const opened: SharedHeap = openHeap('shop', options);
export const wasThere: boolean = removeHeap('shop', { directory: '/run/heaps' });
