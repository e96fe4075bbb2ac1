import { outOfRange, wrongType } from '../errors/arguments.js';

/** C11's memory orders. Each runs as `seq_cst`, WebAssembly's only one. */
export type MemoryOrder = LoadOrder | StoreOrder | 'acq_rel';
export type LoadOrder = 'relaxed' | 'consume' | 'acquire' | 'seq_cst';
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
