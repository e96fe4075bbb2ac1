// `--print-typescript`: writes a schema as a module that calls `defineSchema`.

import { readInitialData } from '../standalone/initial-data.js';
import { isObject, type Json, type JsonObject, parseJson } from '../values/json.js';

const WIDTH = 120;

/** A string literal in single quotes. JSON's escapes keep any text inside it. */
const literal = (text: string): string =>
  `'${JSON.stringify(text)
    .slice(1, -1)
    .replace(/\\.|'/g, (found) => (found === '\\"' ? '"' : found === "'" ? "\\'" : found))}'`;

/** Formats a value on one line if that fits after `used` columns, and otherwise with a line for each member. */
function format(json: Json, indent: string, used: number): string {
  if (typeof json === 'string') return literal(json);
  if (typeof json === 'bigint') return `${json}n`;
  if (!Array.isArray(json) && !isObject(json)) return String(json);
  const inner = `${indent}  `;
  // Every name in a schema is an identifier, so none needs quotes.
  const members = Array.isArray(json)
    ? json.map((element) => format(element, inner, inner.length))
    : Object.entries(json).map(([name, value]) => `${name}: ${format(value, inner, inner.length + name.length + 2)}`);
  const [open, close, space] = Array.isArray(json) ? ['[', ']', ''] : ['{', '}', ' '];
  const line = `${open}${space}${members.join(', ')}${space}${close}`;
  if (used + line.length < WIDTH && !line.includes('\n')) return line;
  return `${open}\n${members.map((member) => `${inner}${member},\n`).join('')}${indent}${close}`;
}

/** Puts the members in the order in which a person would write them. Tables and columns stay sorted by name. */
const ORDER = ['name', 'version', 'tables', 'columns', 'type', 'key', 'value', 'min', 'max'];
const rankOf = (name: string): number => (ORDER.includes(name) ? ORDER.indexOf(name) : ORDER.length);

function ordered(json: Json, hasNames = false): Json {
  if (!isObject(json)) return json;
  const members = Object.entries(json).sort(([a], [b]) => (hasNames ? 0 : rankOf(a) - rankOf(b)));
  return Object.fromEntries(
    members.map(([name, value]) => [name, ordered(value, !hasNames && (name === 'tables' || name === 'columns'))]),
  );
}

/** Returns the module for the schema in a schema's file or a standalone database's. */
export function typescriptOf(path: string): string {
  // The checksum is that of a file's text, and would be wrong as soon as the module is edited.
  const { cksum: _, ...schema } = parseJson(readInitialData(path).schema.text) as JsonObject;
  const opening = 'export const schema = defineSchema(';
  return `import { defineSchema } from 'shared-cuckoo/ovsdb';\n\n${opening}${format(ordered(schema), '', opening.length + 1)});\n`;
}
