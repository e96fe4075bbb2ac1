// The budget for the memory that clients make a server hold.

import { expect, onTestFinished, test } from 'vitest';
import { TRANSACTION_BYTES, updateBudget } from '../../../dist/ovsdb/server/memory-budget.js';

const BUDGET = TRANSACTION_BYTES / 2;

/** A holder of this share of the budget, which gives up `step` of the budget at each eviction. */
function hold(share, step = share) {
  const holder = {
    heldBytes: Math.floor(share * BUDGET),
    evictions: 0,
    evict() {
      holder.evictions++;
      holder.heldBytes = Math.max(0, holder.heldBytes - Math.floor(step * BUDGET));
      updateBudget(holder);
    },
  };
  onTestFinished(() => updateBudget(Object.assign(holder, { heldBytes: 0 })));
  updateBudget(holder);
  return holder;
}

const evictions = (...holders) => holders.map((holder) => holder.evictions);

test('the largest holder is evicted, rather than the one that grew last', () => {
  expect(evictions(hold(0.3), hold(0.6), hold(0.2))).toEqual([0, 1, 0]);
});

test('a holder that has shrunk without saying so causes no eviction', () => {
  const shrunk = Object.assign(hold(0.9), { heldBytes: 1 });
  expect(evictions(shrunk, hold(0.9))).toEqual([0, 0]);
});

test('a holder that frees its memory in parts is evicted only until the rest fits', () => {
  expect(evictions(hold(0.2), hold(1.05, 0.1))).toEqual([0, 3]);
});
