// The built-in commands heap/*, map/*, refmap/* and cache/*, which show a heap's threads and objects.

import { Kind } from '../../../assembly/abi.js';
import { type Field, type Plain, Type } from '../../codec/field.js';
import { listActivities, listEntries, type ObjectRecord, openTable } from '../../core/diagnostics/inspect.js';
import { Columns, END, Page } from '../../core/map/listing.js';
import type { Table } from '../../core/map/table.js';
import { Holdings } from '../../core/objects/entries.js';
import { labelFor } from '../../core/objects/objects.js';
import { show } from '../../errors/arguments.js';
import { SharedMap } from '../../map/map.js';
import { oneLine } from '../escape.js';
import { type Commands, type Row, Rows } from '../registry.js';
import type { Scope } from '../scope.js';
import { cacheFiguresOf, sizeOf } from '../sizes.js';
import { brief, columns } from './text.js';

/** A longer key or value is left out of replies, since formatting it would hold up the event loop. */
const MAX_SHOWN_LENGTH = 2 ** 20;
const HEX_DIGITS = new TextEncoder().encode('0123456789abcdef');

function hexadecimal(bytes: Uint8Array): string {
  const digits = new Uint8Array(2 * bytes.length);
  for (let i = 0; i < bytes.length; i++) {
    digits[2 * i] = HEX_DIGITS[bytes[i] >> 4];
    digits[2 * i + 1] = HEX_DIGITS[bytes[i] & 15];
  }
  return new TextDecoder().decode(digits);
}

/**
 * Formats a key or value as text and as JSON. JSON has no bytes, 64-bit integers, NaN or infinities, so in the JSON
 * form those are strings.
 */
function present(field: Field, plain: Plain): Row {
  if (typeof plain === 'number' || typeof plain === 'bigint') {
    const text = Object.is(plain, -0) ? '-0' : String(plain);
    return { text, json: Number.isFinite(plain) ? text : `"${text}"` };
  }
  if (plain.length > MAX_SHOWN_LENGTH)
    return { text: `(omitted: its length is ${plain.length})`, json: `{"omitted":${plain.length}}` };
  if (typeof plain === 'string') {
    const json = field.type === Type.Json ? plain : JSON.stringify(plain);
    return { text: oneLine(json), json };
  }
  const text = hexadecimal(plain);
  return { text, json: `"${text}"` };
}

function* entryRows(table: Table): Generator<Row> {
  for (let from = 0; from < END; ) {
    const page = new Page(table, from, Columns.Entries);
    for (let index = 0; index < page.count; index++) {
      const [key, value] = [present(table.key, page.key(index)), present(table.value, page.value(index))];
      yield { text: `${key.text}: ${value.text}`, json: `{"key":${key.json},"value":${value.json}}` };
    }
    from = page.end;
  }
}

/** Turns a command's argument into a key of the map's type. Bytes are written in hexadecimal. */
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
  const { core, objects } = scope;
  const find = (kind: Kind, word: string, name: string): ObjectRecord => {
    const object = scope.userObjects().find((each) => each.name === name);
    if (object?.kind === kind) return object;
    const hint = object ? `its type is ${oneLine(object.type)}` : 'use "heap/list" to see the objects';
    throw new Error(`no ${word} ${show(name)} (${hint})`);
  };
  const open = (kind: Kind, name: string): Table => {
    const word = kind === Kind.Map ? 'map' : 'refMap';
    return openTable(objects, find(kind, word, name), labelFor(word, name));
  };

  commands.register('heap/list', () => {
    const json = scope.userObjects().map((object) => ({
      name: object.name,
      type: object.type,
      size: (sizeOf(scope, object) ?? cacheFiguresOf(scope, object))?.size ?? null,
    }));
    return {
      text: columns([['name', 'type', 'size'], ...json.map(({ name, type, size }) => [name, type, size ?? ''])], 2),
      json,
    };
  });

  commands.register('heap/threads', () => {
    const json = listActivities(core);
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
    const key = table.key.prepare(parseKey(table.key, text));
    const plain = table.get(key);
    if (plain === undefined) throw new Error(`${table.handle.label} has no key ${show(text)}`);
    const value = present(table.value, plain);
    const json = { key: JSON.parse(present(table.key, key).json), value: JSON.parse(value.json) };
    return { text: `${value.text}\n`, json };
  });

  commands.register('map/dump', { usage: 'NAME [LIMIT]', minArgs: 1, maxArgs: 2 }, ([name, limit]) => {
    return new Rows(take(entryRows(open(Kind.Map, name)), parseLimit(limit)));
  });

  commands.register('cache/show', { usage: 'NAME', minArgs: 1 }, ([name]) => {
    const object = find(Kind.Cache, 'cache', name);
    const figures = cacheFiguresOf(scope, object);
    if (!figures) throw new Error(`cache ${show(name)} has just been destroyed`);
    const rows = Object.entries({ name, type: object.type, ...figures });
    // JSON has no infinity.
    const json = Object.fromEntries(rows.map(([key, value]) => [key, value === Infinity ? null : value]));
    return { text: columns(rows), json };
  });

  commands.register('refmap/show', { usage: 'NAME [LIMIT]', minArgs: 1, maxArgs: 2 }, ([name, limit]) => {
    const table = open(Kind.RefMap, name);
    // If this thread has opened the RefMap with a `format` callback, use its codec and that to describe the values.
    const { finisher } = Holdings.of(table.handle);
    const format = finisher?.callbacks.format;
    const entries = take(listEntries(table, format !== undefined), parseLimit(limit));
    function* rows(): Generator<Row> {
      for (const { key, phase, references, value } of entries) {
        let description: string | null = null;
        try {
          if (format && value !== undefined) description = String(format(key, finisher?.table.value.revive(value)));
        } catch {
          // The user's callback or codec may throw anything, and one entry must not end the listing.
          description = '(format threw)';
        }
        const shown = present(table.key, key);
        const text = `${shown.text}: ${phase}, count ${references}${description === null ? '' : `, ${oneLine(description)}`}`;
        yield { text, json: JSON.stringify({ key: JSON.parse(shown.json), phase, references, description }) };
      }
    }
    return new Rows(rows());
  });
}
