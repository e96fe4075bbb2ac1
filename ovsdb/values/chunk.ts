// A large set or map is a list of chunks, so that changing one element rewrites only one chunk. rows/chunk-store.ts
// keeps chunks in the heap.

import type { Datum, Differences } from './datum.js';

/** A run of consecutive elements of a set or map. A chunk never changes, so versions of a row share it. */
export interface Chunk {
  /** The elements' JSON, separated by commas. Of a stored chunk, getting it may read the heap. */
  readonly text: string;
  /** The parsed elements, once a search or an edit has needed them. */
  datum: Datum | undefined;
}

/** The cell of a large set or map. */
export interface Chunked {
  readonly chunks: readonly Chunk[];
  /** The number of elements. */
  readonly count: number;
  /** The last comparison of another cell with this one. A commit's checks, log and monitors all ask for the same. */
  compared?: { before: Chunked; differences: Differences };
}

/** Returns how many chunks two lists share at their start, and how many more they share at their end. */
export function sharedEnds(a: readonly Chunk[], b: readonly Chunk[]): [number, number] {
  const shorter = Math.min(a.length, b.length);
  let head = 0;
  let tail = 0;
  while (head < shorter && a[head] === b[head]) head++;
  while (head + tail < shorter && a[a.length - 1 - tail] === b[b.length - 1 - tail]) tail++;
  return [head, tail];
}

/** Returns the chunks that only `a` has, and those that only `b` has. */
export function unsharedChunks(a: readonly Chunk[], b: readonly Chunk[]): [Chunk[], Chunk[]] {
  const [head, tail] = sharedEnds(a, b);
  const middleOfA = a.slice(head, a.length - tail);
  const middleOfB = b.slice(head, b.length - tail);
  const only = (own: Chunk[], other: Chunk[]): Chunk[] => {
    const shared = new Set(other);
    return own.filter((chunk) => !shared.has(chunk));
  };
  return [only(middleOfA, middleOfB), only(middleOfB, middleOfA)];
}
