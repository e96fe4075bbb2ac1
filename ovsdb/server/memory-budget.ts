// Bounds the memory that clients can make a thread hold: their parsed messages, conditions, waiting transactions and
// unsent output. When the total passes the budget, whoever holds the most is evicted, so a greedy client cannot take
// the room that the others need.

import { getHeapStatistics } from 'node:v8';

/** The JavaScript heap's limit, beyond which the runtime ends the process. Bun reports no fixed limit. */
const HEAP_BYTES = process.versions.bun ? 2 ** 32 : getHeapStatistics().heap_size_limit;
/** The part of V8's limit that is set aside for young objects, and for the program itself. */
const RESERVED_BYTES = 2 ** 26;
const USABLE_BYTES = Math.max(HEAP_BYTES - RESERVED_BYTES, RESERVED_BYTES / 2);

/** How much memory the one transaction that is running may take for its changes and results. */
export const TRANSACTION_BYTES = Math.floor(USABLE_BYTES / 2);
const BUDGET_BYTES = Math.floor(USABLE_BYTES / 4);

export interface MemoryHolder {
  /** An estimate of the memory that it holds now. */
  readonly heldBytes: number;
  /** Drops one or more connections with this error. Enough calls must bring `heldBytes` to 0. */
  evict(error: Error): void;
}

/** Each holder's `heldBytes` as last seen. All servers of a thread share the budget, as they share its memory. */
const held = new Map<MemoryHolder, number>();
let total = 0;
let isEvicting = false;

function record(holder: MemoryHolder): void {
  const bytes = holder.heldBytes;
  total += bytes - (held.get(holder) ?? 0);
  if (bytes > 0) held.set(holder, bytes);
  else held.delete(holder);
}

function evictLargest(): void {
  // Holders report when they grow, and not always when they shrink.
  for (const holder of held.keys()) record(holder);
  while (total > BUDGET_BYTES) {
    const [largest, bytes] = [...held].reduce((a, b) => (b[1] > a[1] ? b : a));
    largest.evict(
      new Error(
        `clients may hold ${Math.round(BUDGET_BYTES / 2 ** 20)} MiB of memory in all, and it held the most, ${Math.round(bytes / 2 ** 20)} MiB. ` +
          "The limit is a quarter of Node's --max-old-space-size",
      ),
    );
    record(largest);
  }
}

/** Call this when a holder's `heldBytes` has grown, and when it has fallen to 0 for good. It may evict any holder. */
export function updateBudget(holder: MemoryHolder): void {
  record(holder);
  if (total <= BUDGET_BYTES || isEvicting) return;
  isEvicting = true;
  try {
    evictLargest();
  } finally {
    isEvicting = false;
  }
}
