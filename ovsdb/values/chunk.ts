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

/** How many chunks two lists share at their start, and how many more they share at their end. */
export interface SharedEnds {
  readonly head: number;
  readonly tail: number;
}

export function sharedEnds(a: readonly Chunk[], b: readonly Chunk[]): SharedEnds {
  const shorter = Math.min(a.length, b.length);
  let head = 0;
  let tail = 0;
  while (head < shorter && a[head] === b[head]) head++;
  while (head + tail < shorter && a[a.length - 1 - tail] === b[b.length - 1 - tail]) tail++;
  return { head, tail };
}

function without(chunks: Chunk[], others: Chunk[]): Chunk[] {
  const excluded = new Set(others);
  return chunks.filter((chunk) => !excluded.has(chunk));
}

/** Returns the chunks that only `before` has, and those that only `after` has. */
export function unsharedChunks(before: readonly Chunk[], after: readonly Chunk[]): { old: Chunk[]; fresh: Chunk[] } {
  const { head, tail } = sharedEnds(before, after);
  const old = before.slice(head, before.length - tail);
  const fresh = after.slice(head, after.length - tail);
  return old.length === 1 && fresh.length === 1
    ? { old, fresh }
    : { old: without(old, fresh), fresh: without(fresh, old) };
}
