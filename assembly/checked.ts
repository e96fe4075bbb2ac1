// The checked build's exports.

export { failAllocationsAfter } from './heap/allocator';
export * from './index';
export { heapVerify } from './verify';
