// The entry of the checked build, which the tests use. It adds the verifier and direct access to the allocator.

export { heapVerify } from './diagnostics/verify';
export { allocate, failAllocationsAfter, free } from './heap/allocator';
export * from './index';
