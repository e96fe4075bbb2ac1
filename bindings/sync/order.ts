// The memory orders that atomic operations accept. They are checked as in C11, and have no other effect.

import { outOfRange, wrongType } from '../errors/arguments.js';

/** C11's memory orders, all of which a read-modify-write accepts. Each runs as `seq_cst`, WebAssembly's only one. */
export type MemoryOrder = LoadOrder | StoreOrder | 'acq_rel';
/** The memory orders that C11 allows for a load. Each runs as `seq_cst`. */
export type LoadOrder = 'relaxed' | 'consume' | 'acquire' | 'seq_cst';
/** The memory orders that C11 allows for a store. Each runs as `seq_cst`. */
export type StoreOrder = 'relaxed' | 'release' | 'seq_cst';

export const LOAD_ORDERS = ['relaxed', 'consume', 'acquire', 'seq_cst'];
export const STORE_ORDERS = ['relaxed', 'release', 'seq_cst'];
export const ALL_ORDERS = ['relaxed', 'consume', 'acquire', 'release', 'acq_rel', 'seq_cst'];

export function checkOrder(label: string, order: unknown, allowed: string[]): void {
  if (order === undefined || allowed.includes(order as string)) return;
  throw (typeof order === 'string' ? outOfRange : wrongType)(
    `${label}: the memory order here`,
    `one of ${allowed.join(', ')}`,
    order,
  );
}
