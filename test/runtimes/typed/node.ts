// Compiles with @types/node.

import { createReadStream } from 'node:fs';
import type { Codec } from 'shared-cuckoo';
import { SharedHeap } from 'shared-cuckoo';
import { load, saveFile } from 'shared-cuckoo/snapshot';
import { cell, map } from './anywhere.js';

declare const buffer: Buffer;
declare const codec: Codec<Buffer>;
map.set(buffer, buffer);
cell.set(buffer);
SharedHeap.create().map('m', { key: 'u32', value: codec }).getOrInsert(1, buffer).readUInt8();

load(map, createReadStream('saved'));
saveFile(map, new URL('file:///saved'));
