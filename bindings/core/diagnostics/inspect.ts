// Lists a heap's objects, threads and RefMap entries, for the diagnostics. The main entry does not import this file.

import { Activity, Kind, ObjectStat } from '../../../assembly/abi.js';
import { Field, type Plain } from '../../codec/field.js';
import { decodeText } from '../../codec/text.js';
import { CacheTable } from '../cache/cache.js';
import type { Core } from '../core.js';
import { Columns, END, Page } from '../map/listing.js';
import { Table } from '../map/table.js';
import { plainValueOf } from '../objects/entries.js';
import type { OpenObjects } from '../objects/objects.js';
import { listThreads } from '../threads/threads.js';

export interface ObjectRecord {
  kind: Kind;
  name: string;
  type: string;
  /** The id of the thread that holds a mutex. It is 0 for a free mutex and for other objects. */
  holder: number;
}

/** Every named object, by its address. */
function walkObjects(core: Core): Map<number, ObjectRecord> {
  const text = (at: ObjectStat, length: ObjectStat): string =>
    decodeText(core.heapBytes, core.report(at), core.report(length));
  const found = new Map<number, ObjectRecord>();
  core.read(() => {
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

export function listObjects(core: Core): ObjectRecord[] {
  return [...walkObjects(core).values()].sort((a, b) => (a.name < b.name ? -1 : 1));
}

export interface ThreadActivity {
  id: number;
  state: 'running' | 'dead';
  inCall: boolean;
  inReadSection: boolean;
  /** The name of the map in which the thread holds, or is about to take, an internal lock. */
  locking: string | null;
  mutexes: string[];
  waitsFor: number | null;
}

export function listActivities(core: Core): ThreadActivity[] {
  const objects = walkObjects(core);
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

/** Parses a stored type such as `map<u32, json>`. The codec of a codec's values is unknown, so they read as bytes. */
function fieldsOf(type: string, label: string): [key: Field, value: Field] {
  const [, key, value] = /^\w+<(\w+), (.*)>$/s.exec(type) as string[];
  return [new Field(label, 'key', key), new Field(label, 'value', value.startsWith('codec') ? 'bytes' : value)];
}

/** Opens an existing map or RefMap with the types that the heap records for it. */
export function openTable(objects: OpenObjects, { name, type }: ObjectRecord, label: string): Table {
  return new Table(objects.open(name, label, { kind: Kind.Existing, type }), ...fieldsOf(type, label));
}

/** Opens an existing cache with the types that the heap records for it. */
export function openCache(objects: OpenObjects, { name, type }: ObjectRecord, label: string): CacheTable {
  return new CacheTable(objects, name, label, ...fieldsOf(type, label), undefined, type);
}

export interface EntryRecord {
  key: Plain;
  phase: string;
  references: number;
  /** Present only for a live entry, and only if values were asked for. */
  value: Plain | undefined;
}

/** Indexed by the core's `Phase`. */
const PHASES = ['live', 'live', 'init', 'uninit', 'uninit', 'abandoned', 'gone', 'init'];
const ENTRIES_AT_ONCE = 100;

/**
 * Lists a RefMap's entries. It takes no references, because one could turn out to be an entry's last, and this thread
 * may not have the `uninit`.
 */
export function* listEntries(table: Table, withValues: boolean): Generator<EntryRecord> {
  const { core } = table;
  for (let from = 0; from < END; ) {
    yield* core.read(() => {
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
