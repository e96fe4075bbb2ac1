/// <reference lib="esnext.disposable" preserve="true" />

export { HeapError, type HeapErrorCode } from './errors.js';
export type { HeapHandle } from './handle.js';
export { type HeapOptions, type HeapStats, type MapOptions, SharedHeap } from './heap.js';
export { type MapStats, type ScanResult, SharedMap } from './map.js';
export type { Codec, Key, KeyType, TypeOf, ValueType } from './types.js';
