// The shared objects through which threads find a database and agree on its state. They outlive it, so that threads
// that are attached follow when it is opened again.

import {
  HeapError,
  type SharedAtomic,
  type SharedHeap,
  type SharedMap,
  type SharedMutex,
} from '../../bindings/entrypoints/api.js';
import { codeOf } from './background-task.js';

const databaseNames = (heap: SharedHeap): SharedMap<string, number> =>
  heap.map('ovsdb', { key: 'string', value: 'u32' });

export const closedError = (message: string): HeapError => new HeapError('ERR_CLOSED', message);

/** Destroys a shared object, unless another thread or an earlier attempt has. */
export function destroyIfOpen(object: { destroy(): void }): void {
  try {
    object.destroy();
  } catch (error) {
    if (codeOf(error) !== 'ERR_CLOSED') throw error;
  }
}

/** The shared objects of one thread that uses a database. */
export class ReaderSlot {
  readonly id: number;
  /** The oldest sequence number that the thread is reading at, or infinity. */
  readonly pin: SharedAtomic<'f64'>;
  /** Held for life. Recovery frees it, which tells that the thread has stopped. */
  readonly livenessLock: SharedMutex;
  readonly prefix: string;

  constructor(catalog: Catalog, id: number) {
    this.id = id;
    this.prefix = `${catalog.prefix}seat ${id}/`;
    this.pin = catalog.heap.atomic(`${this.prefix}pin`, 'f64', Number.POSITIVE_INFINITY);
    this.livenessLock = catalog.heap.mutex(`${this.prefix}life`);
  }
}

export class Catalog {
  readonly heap: SharedHeap;
  readonly name: string;
  readonly prefix: string;
  /** The last sequence number of the last commit. Storing it is what makes a commit visible. */
  readonly head: SharedAtomic<'f64'>;
  /** Undo records before this sequence number may have been discarded. */
  readonly purgeHorizon: SharedAtomic<'f64'>;
  /** The id of the store that has the rows, or 0 while the database is closed. */
  readonly current: SharedAtomic<'f64'>;
  /** The schema of every store that exists, by id. */
  readonly stores: SharedMap<number, string>;
  /** The ids of the reader slots, and a count of the changes to them. */
  readonly slots: SharedMap<number, number>;
  readonly slotChanges: SharedAtomic<'u32'>;
  /** Held by the committing thread. */
  readonly owner: SharedMutex;
  /** Odd while there is a committing thread, and different for each. */
  readonly term: SharedAtomic<'u32'>;
  /** Changed and notified when there is mail for that thread. */
  readonly wakeWord: SharedAtomic<'i32'>;

  constructor(heap: SharedHeap, name: string) {
    const prefix = `ovsdb/${name}/`;
    this.heap = heap;
    this.name = name;
    this.prefix = prefix;
    this.head = heap.atomic(`${prefix}head`, 'f64');
    this.purgeHorizon = heap.atomic(`${prefix}floor`, 'f64');
    this.current = heap.atomic(`${prefix}current`, 'f64');
    this.stores = heap.map(`${prefix}stores`, { key: 'f64', value: 'string' });
    this.slots = heap.map(`${prefix}seats`, { key: 'u32', value: 'u32' });
    this.slotChanges = heap.atomic(`${prefix}roster`, 'u32');
    this.owner = heap.mutex(`${prefix}owner`);
    this.term = heap.atomic(`${prefix}term`, 'u32');
    this.wakeWord = heap.atomic(`${prefix}bell`, 'i32');
    databaseNames(heap).setIfAbsent(name, 0);
  }

  static names(heap: SharedHeap): string[] {
    return [...databaseNames(heap).keys()].sort();
  }

  /** Whether it has rows to read. Asking creates nothing. */
  static isOpen(heap: SharedHeap, name: string): boolean {
    return databaseNames(heap).has(name) && heap.atomic(`ovsdb/${name}/current`, 'f64').load() !== 0;
  }

  /** A new reader slot for this thread. The committing thread sees it before its first pin. */
  takeSlot(): ReaderSlot {
    const slot = new ReaderSlot(this, databaseNames(this.heap).add(this.name, 1));
    slot.livenessLock.tryLock();
    this.slots.set(slot.id, 0);
    this.slotChanges.inc();
    return slot;
  }

  /** The present term, which is even if the committing thread has closed the database or has stopped. */
  checkTerm(): number {
    const guard = this.term.load() & 1 ? this.owner.tryLock() : undefined;
    if (guard) {
      if (this.term.load() & 1) this.term.inc();
      guard.unlock();
    }
    return this.term.load();
  }
}
