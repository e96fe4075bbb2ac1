// The checked build's exports.

export { allocate, failAllocationsAfter, free } from './heap/allocator';
export * from './index';
export { heapVerify } from './verify';
