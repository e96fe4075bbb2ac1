// The checked build's exports.

export { heapVerify } from './diagnostics/verify';
export { allocate, failAllocationsAfter, free } from './heap/allocator';
export * from './index';
