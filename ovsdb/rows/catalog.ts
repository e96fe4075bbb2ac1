// The shared objects through which threads find a database in the heap and agree on its state. The objects remain when
// the database closes, so threads that are attached to it can carry on when it is opened again. Their names in the heap
// are part of its layout, and some differ from the names here: see "Names in the heap" in docs/ovsdb-design.md.

import {
  HeapError,
  type SharedAtomic,
  type SharedHeap,
  type SharedMap,
  type SharedMutex,
} from '../../bindings/entrypoints/api.js';
import { randomSeed } from '../values/string-map.js';
import { codeOf } from './background-task.js';

/** Maps the name of each database in the heap to the last reader slot id that was given out for it. */
const databaseNames = (heap: SharedHeap): SharedMap<string, number> =>
  heap.map('ovsdb', { key: 'string', value: 'u32' });

export const closedError = (message: string): HeapError => new HeapError('ERR_CLOSED', message);

/** Destroys a shared object, unless another thread or an earlier attempt has already destroyed it. */
export function destroyIfOpen(object: { destroy(): void }): void {
  try {
    object.destroy();
  } catch (error) {
    if (codeOf(error) !== 'ERR_CLOSED') throw error;
  }
}

/** The shared objects that belong to one of the threads that use a database. */
export class ReaderSlot {
  readonly id: number;
  /** The oldest sequence number at which the thread is reading, or infinity if it is not reading. */
  readonly pin: SharedAtomic<'f64'>;
  /**
   * The thread holds this mutex until it stops or detaches. So if another thread can take it, the slot is abandoned.
   */
  readonly livenessLock: SharedMutex;
  /** The start of the name of every shared object that belongs to this slot. */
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
  /** The start of the name of every shared object that belongs to this database. */
  readonly prefix: string;
  /** The sequence number of the last published commit. Storing a new value here makes commits visible to readers. */
  readonly head: SharedAtomic<'f64'>;
  /**
   * A read at a sequence number below this one is invalid, since undo records that it needs may have been discarded.
   */
  readonly purgeHorizon: SharedAtomic<'f64'>;
  /** The id of the store that has the rows, or 0 while the database is closed. */
  readonly current: SharedAtomic<'f64'>;
  /** For every store that exists, by id: a line with its settings and one with its schema, both in JSON. */
  readonly stores: SharedMap<number, string>;
  /** The ids of the reader slots are this map's keys. */
  readonly slots: SharedMap<number, number>;
  /** Incremented whenever a reader slot is added. */
  readonly slotChanges: SharedAtomic<'u32'>;
  /** The mutex that the committing thread holds. */
  readonly owner: SharedMutex;
  /** A counter that is odd while a committing thread accepts transactions. Each such period has its own value. */
  readonly term: SharedAtomic<'u32'>;
  /** Other threads change and notify this word to wake the committing thread when they have sent it a message. */
  readonly wakeWord: SharedAtomic<'i32'>;
  /** 1 while the committing thread has no connection to the server or the cluster that takes its commits, else 0. */
  readonly disconnected: SharedAtomic<'u32'>;
  /** The random seed with which all threads hash long index keys. */
  readonly hashSeed: number;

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
    this.disconnected = heap.atomic(`${prefix}disconnected`, 'u32');
    this.hashSeed = heap.atomic(`${prefix}seed`, 'i32', randomSeed()).load();
    databaseNames(heap).setIfAbsent(name, 0);
  }

  static names(heap: SharedHeap): string[] {
    return [...databaseNames(heap).keys()].sort();
  }

  /** Whether the database has rows to read. Unlike the constructor, this creates nothing for an unknown name. */
  static isOpen(heap: SharedHeap, name: string): boolean {
    return databaseNames(heap).has(name) && heap.atomic(`ovsdb/${name}/current`, 'f64').load() !== 0;
  }

  /**
   * Creates a reader slot for this thread. The slot is registered before it can hold a pin, so no pin is overlooked.
   */
  takeSlot(): ReaderSlot {
    const slot = new ReaderSlot(this, databaseNames(this.heap).add(this.name, 1));
    slot.livenessLock.tryLock();
    this.slots.set(slot.id, 0);
    this.slotChanges.inc();
    return slot;
  }

  /**
   * Returns the current term, which is even if there is no committing thread. If that thread has stopped without
   * closing the database, the owner's mutex is free, and this call ends the term.
   */
  checkTerm(): number {
    const guard = this.term.load() & 1 ? this.owner.tryLock() : undefined;
    if (guard) {
      if (this.term.load() & 1) this.term.inc();
      guard.unlock();
    }
    return this.term.load();
  }
}
