// Finds where a WebAssembly memory is in the process's address space. No runtime promises that C can reach it there, so
// that is checked each time: a system call with a wrong address would destroy some other part of the process.

/** The reason to give if `addressOfMemory` finds no address. */
export const UNREACHABLE_MEMORY = 'this runtime does not keep a WebAssembly memory in whole pages that C can reach';

/**
 * Returns the address of the buffer's first byte, or `undefined` unless C sees the buffer in place, from the start of a
 * system page. `memmove` is the C library's: it returns its first argument, so moving 0 bytes gives a view's address.
 */
export function addressOfMemory(
  buffer: ArrayBufferLike,
  memmove: (to: Uint8Array, from: Uint8Array, length: number) => number,
  pageBytes: number,
): number | undefined {
  const addressAt = (offset: number): number => {
    const view = new Uint8Array(buffer, offset, 1);
    return memmove(view, view, 0);
  };
  const [first, last] = [addressAt(0), addressAt(buffer.byteLength - 1)];
  // If the runtime gave C a copy of each view, the two addresses would not be the memory's length apart.
  const isInPlace = Number.isSafeInteger(first) && last - first === buffer.byteLength - 1;
  return isInPlace && first > 0 && first % pageBytes === 0 ? first : undefined;
}
