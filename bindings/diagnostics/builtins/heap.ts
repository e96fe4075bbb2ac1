// heap/*, map/* and refmap/*.

import { Kind } from '../../../assembly/abi.js';
import { show } from '../../arguments.js';
import { type Field, Type } from '../../codec/field.js';
import { listActivities, listEntries, openTable } from '../../core/inspect.js';
import { labelFor } from '../../core/objects.js';
import type { Table } from '../../core/table.js';
import { SharedMap } from '../../map.js';
import { oneLine } from '../escape.js';
import { type Commands, Rows } from '../registry.js';
import type { Scope } from '../scope.js';
import { sizeOf } from '../sizes.js';
import { brief, columns } from './text.js';

/** A key or value as JSON can carry it: 64-bit and non-finite numbers as text, and bytes in hexadecimal. */
function toJson(value: unknown): unknown {
  if (value instanceof Uint8Array) return Array.from(value, (byte) => byte.toString(16).padStart(2, '0')).join('');
  return typeof value === 'bigint' || (typeof value === 'number' && !Number.isFinite(value)) ? String(value) : value;
}

function toText(value: unknown): string {
  const isBare = typeof value === 'bigint' || typeof value === 'number' || value instanceof Uint8Array;
  return oneLine(isBare ? String(toJson(value)) : JSON.stringify(value));
}

function parseKey({ type, name }: Field, text: string): unknown {
  if (type === Type.String) return text;
  if (type === Type.Bytes && /^([\da-f]{2})*$/i.test(text))
    return Uint8Array.from(text.match(/../g) ?? [], (pair) => Number.parseInt(pair, 16));
  if (type === Type.F64 && text.trim() !== '' && (text === 'NaN' || !Number.isNaN(Number(text)))) return Number(text);
  if (type !== Type.Bytes && /^(-?\d{1,30}|0x[\da-f]{1,30})$/i.test(text))
    return type > Type.F64 ? BigInt(text) : Number(text);
  throw new Error(`${show(text)} is no ${name} key${type === Type.Bytes ? '; write it in hexadecimal' : ''}`);
}

function* take<T>(items: Iterable<T>, limit: number): Generator<T> {
  let left = limit;
  for (const item of items) {
    if (left-- <= 0) return;
    yield item;
  }
}

function parseLimit(text: string | undefined): number {
  if (text !== undefined && !/^\d+$/.test(text)) throw new Error(`the limit must be a whole number, not ${show(text)}`);
  return Number(text ?? Number.POSITIVE_INFINITY);
}

export function registerHeap(commands: Commands, scope: Scope): void {
  const { heap, core, objects } = scope;
  const open = (kind: Kind, name: string): Table => {
    const word = kind === Kind.Map ? 'map' : 'refMap';
    const object = scope.userObjects().find((each) => each.name === name && each.kind === kind);
    if (!object) throw new Error(`no ${word} ${show(name)} (use "heap/list" to see the objects)`);
    return openTable(objects, object, labelFor(word, name));
  };

  commands.register('heap/list', () => {
    const json = scope
      .userObjects()
      .map((object) => ({ name: object.name, type: object.type, size: sizeOf(scope, object)?.size ?? null }));
    return {
      text: columns([['name', 'type', 'size'], ...json.map(({ name, type, size }) => [name, type, size ?? ''])], 2),
      json,
    };
  });

  commands.register('heap/threads', () => {
    const json = listActivities(core, heap.rcu);
    const rows = json.map(({ id, state, inCall, inReadSection, locking, mutexes, waitsFor }) => {
      const notes = [
        id === core.threadId && 'answering this',
        (inReadSection || inCall) && `delays RCU (in ${inReadSection ? 'a read section' : 'a call'})`,
        locking !== null && `locking in ${show(locking)}`,
        ...mutexes.map((name) => `holds mutex ${show(name)}`),
        waitsFor !== null && `waits for thread ${waitsFor}`,
      ];
      return [id, state, notes.filter(Boolean).join(', ')];
    });
    return { text: columns([['thread', 'state', ''], ...rows]), json };
  });

  commands.register('map/show', { usage: 'NAME', minArgs: 1 }, ([name]) => {
    const table = open(Kind.Map, name);
    const json = { name, type: table.handle.type, ...new SharedMap(table).stats() };
    return { text: columns(Object.entries({ ...json, loadFactor: brief(json.loadFactor) })), json };
  });

  commands.register('map/get', { usage: 'NAME KEY', minArgs: 2 }, ([name, text]) => {
    const table = open(Kind.Map, name);
    const key = parseKey(table.key, text);
    const value = new SharedMap(table).get(key);
    if (value === undefined) throw new Error(`${table.handle.label} has no key ${show(text)}`);
    return { text: `${toText(value)}\n`, json: { key: toJson(key), value: toJson(value) } };
  });

  commands.register('map/dump', { usage: 'NAME [LIMIT]', minArgs: 1, maxArgs: 2 }, ([name, limit]) => {
    const entries = take(new SharedMap(open(Kind.Map, name)), parseLimit(limit));
    function* rows(): Generator<{ text: string; json: unknown }> {
      for (const [key, value] of entries) {
        yield { text: `${toText(key)}: ${toText(value)}`, json: { key: toJson(key), value: toJson(value) } };
      }
    }
    return new Rows(rows());
  });

  commands.register('refmap/show', { usage: 'NAME [LIMIT]', minArgs: 1, maxArgs: 2 }, ([name, limit]) => {
    const table = open(Kind.RefMap, name);
    // If this thread has opened the map, its codec and its format describe the values.
    const { finisher } = table.handle;
    const format = finisher?.callbacks.format;
    const entries = take(listEntries(table, heap.rcu, format !== undefined), parseLimit(limit));
    function* rows(): Generator<{ text: string; json: unknown }> {
      for (const { key, phase, references, value } of entries) {
        let description: string | null = null;
        try {
          if (format && value !== undefined) description = String(format(key, finisher?.table.value.revive(value)));
        } catch {
          description = '(format threw)';
        }
        const text = `${toText(key)}: ${phase}, count ${references}${description === null ? '' : `, ${oneLine(description)}`}`;
        yield { text, json: { key: toJson(key), phase, references, description } };
      }
    }
    return new Rows(rows());
  });
}
