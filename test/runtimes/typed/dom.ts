// Compiles with the `dom` lib.

import { SharedHeap } from 'shared-cuckoo';
import { checkedModule } from 'shared-cuckoo/checked';
import { load, save } from 'shared-cuckoo/snapshot';
import { cell, map, refs } from './anywhere.js';

const key = new Uint8Array(1);
export const blob = new Blob([
  map.get(key) ?? '',
  map.take(key) ?? '',
  map.getMany([key])[0] ?? '',
  map.getOrInsert(key, key),
  map.getOrInsertComputed(key, () => key),
  map.scan().entries[0][1],
  ...map.values(),
  cell.get() ?? '',
  refs.ref(1).value,
]);

const { handle } = SharedHeap.create({ module: new WebAssembly.Module(key) });
export const memory: WebAssembly.Memory = handle.memory;
export const modules: WebAssembly.Module[] = [handle.module, checkedModule];
SharedHeap.attach({ ...handle, memory, module: modules[0] });

export const compressed = new Response(save(map).pipeThrough(new CompressionStream('gzip')));
load(map, blob.stream().pipeThrough(new DecompressionStream('gzip')));
