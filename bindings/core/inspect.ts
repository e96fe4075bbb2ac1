// The core's side of the diagnostics. The main entry does not import this file.

import { Activity, type Event, Kind, ObjectStat, Scratch, Watch, WatchStat } from '../../assembly/abi.js';
import { Field, type Plain } from '../codec/field.js';
import { decodeText } from '../codec/text.js';
import type { Rcu } from '../sync/rcu.js';
import type { Core } from './core.js';
import { plainValueOf } from './entries.js';
import { Columns, END, Page } from './listing.js';
import type { OpenObjects } from './objects.js';
import { Table } from './table.js';
import { listThreads } from './threads.js';

export interface ObjectRecord {
  kind: Kind;
  name: string;
  type: string;
  /** Of a mutex, or 0. */
  holder: number;
}

function walkObjects(core: Core, rcu: Rcu): Map<number, ObjectRecord> {
  const text = (at: ObjectStat, length: ObjectStat): string =>
    decodeText(core.heapBytes, core.report(at), core.report(length));
  const found = new Map<number, ObjectRecord>();
  rcu.read(() => {
    for (let object = core.wasm.objectNext(0); object !== 0; object = core.wasm.objectNext(object)) {
      found.set(object >>> 0, {
        kind: core.report(ObjectStat.Kind),
        name: text(ObjectStat.Name, ObjectStat.NameBytes),
        type: text(ObjectStat.Type, ObjectStat.TypeBytes),
        holder: core.report(ObjectStat.Holder),
      });
    }
  });
  return found;
}

export function listObjects(core: Core, rcu: Rcu): ObjectRecord[] {
  return [...walkObjects(core, rcu).values()].sort((a, b) => (a.name < b.name ? -1 : 1));
}

export interface ThreadActivity {
  id: number;
  state: 'running' | 'dead';
  inCall: boolean;
  inReadSection: boolean;
  /** The map in which it holds, or is about to take, an internal lock. */
  locking: string | null;
  mutexes: string[];
  waitsFor: number | null;
}

export function listActivities(core: Core, rcu: Rcu): ThreadActivity[] {
  const objects = walkObjects(core, rcu);
  return listThreads(core).map(({ id, isDead }) => {
    core.wasm.threadActivity(id);
    return {
      id,
      state: isDead ? 'dead' : 'running',
      inCall: core.report(Activity.InCall) !== 0,
      inReadSection: core.report(Activity.InReadSection) !== 0,
      locking: objects.get(core.report(Activity.Locking))?.name ?? null,
      mutexes: [...objects.values()].filter(({ holder }) => holder === id).map(({ name }) => name),
      waitsFor: core.report(Activity.WaitsFor) || null,
    };
  });
}

/** Opens a map or RefMap by what the heap says of it. A codec's values read as bytes. */
export function openTable(objects: OpenObjects, { name, type }: ObjectRecord, label: string): Table {
  const [, key, value] = /^\w+<(\w+), (.*)>$/s.exec(type) as string[];
  const handle = objects.open(name, label, { kind: Kind.Existing, type });
  return new Table(
    handle,
    new Field(label, 'key', key),
    new Field(label, 'value', value.startsWith('codec') ? 'bytes' : value),
  );
}

export interface EntryRecord {
  key: Plain;
  phase: string;
  references: number;
  /** Of a live entry, if it was asked for. */
  value: Plain | undefined;
}

/** Indexed by the core's `Phase`. */
const PHASES = ['live', 'live', 'init', 'uninit', 'uninit', 'abandoned', 'gone'];
const ENTRIES_AT_ONCE = 100;

/** Takes no references: one of those could turn out to be the last, in a thread without the `uninit`. */
export function* listEntries(table: Table, rcu: Rcu, withValues: boolean): Generator<EntryRecord> {
  const { core } = table;
  for (let from = 0; from < END; ) {
    yield* rcu.read(() => {
      const page = new Page(table, from, Columns.Keys, ENTRIES_AT_ONCE);
      from = page.end;
      return Array.from({ length: page.count }, (_, index) => {
        const entry = page.valueAddress(index);
        const phase = PHASES[core.wasm.entryPhase(entry)];
        const value = withValues && phase === 'live' ? plainValueOf(table, entry) : undefined;
        return { key: page.key(index), phase, references: core.wasm.refMapCount(entry), value };
      });
    });
  }
}

/** A named object that is just memory. It is never destroyed. */
function openBlock(objects: OpenObjects, name: string, label: string, type: string, bytes: number): number {
  return objects.core.wasm.objectExtra(
    objects.open(name, label, { kind: Kind.Block, type, bytes, initial: 0n }).address,
  );
}

export class CounterData {
  readonly #core: Core;
  readonly #address: number;

  constructor(objects: OpenObjects, name: string, label: string) {
    this.#core = objects.core;
    this.#address = openBlock(objects, name, label, 'coverage', objects.core.wasm.counterBytes());
  }

  add(amount: number): void {
    this.#core.wasm.counterAdd(this.#address, amount);
  }

  total(): number {
    return this.#core.wasm.counterTotal(this.#address);
  }
}

export function eventTotal(core: Core, event: Event): number {
  return core.wasm.eventTotal(event);
}

export interface Summary {
  histogram: Float64Array;
  least: number;
  greatest: number;
  origin: number;
  sum: number;
  squares: number;
  allSquares: number;
}

export class StopwatchData {
  readonly #core: Core;
  readonly #address: number;

  constructor(objects: OpenObjects, name: string, label: string, unit: string) {
    this.#core = objects.core;
    this.#address = openBlock(objects, name, label, `stopwatch<${unit}>`, objects.core.wasm.stopwatchBytes());
  }

  record(sample: number, scale: number, slice: number): void {
    this.#core.wasm.stopwatchRecord(this.#address, sample, scale, slice);
  }

  reset(slice: number): void {
    this.#core.wasm.stopwatchReset(this.#address, slice);
  }

  summarise(slice: number, slices: number): Summary {
    const core = this.#core;
    core.wasm.stopwatchAdvance(this.#address, slice);
    core.wasm.stopwatchSummarise(this.#address, slice, slices);
    return {
      histogram: new Float64Array(core.bytes.slice(Scratch.ValueBytes, Scratch.ValueBytes + 8 * Watch.Bins).buffer),
      least: core.report(WatchStat.Least),
      greatest: core.report(WatchStat.Greatest),
      origin: core.report(WatchStat.Origin),
      sum: core.report(WatchStat.Sum),
      allSquares: core.report(WatchStat.AllSquares),
      squares: core.report(WatchStat.Squares),
    };
  }
}
