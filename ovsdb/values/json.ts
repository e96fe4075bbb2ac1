// Parses and formats JSON with exact 64-bit integers, which `JSON.parse` would round.

import { setMember } from '../../bindings/jsonrpc/members.js';

/**
 * A JSON value. In what the database returns, a 64-bit integer of magnitude 2^53 or more is a `bigint`, so that it
 * stays exact, and every other number is a `number`.
 */
export type Json = null | boolean | number | bigint | string | Json[] | JsonObject;
/** A JSON object, whose members' values are `Json`. */
export interface JsonObject {
  [name: string]: Json;
}

/** The deepest nesting of arrays and objects that Open vSwitch's parser accepts. */
export const MAX_DEPTH = 1000;
export const MIN_INTEGER = -(2n ** 63n);
export const MAX_INTEGER = 2n ** 63n - 1n;

/** Matches a number that `JSON.parse` might round. A false match inside a string only selects the slower parser. */
const RISKY_NUMBER = /(?:^|[:,[])\s*-?(?:[\d.]{16}|[\d.]+[eE][+-]?\d+\s*(?:[,\]}]|$))/;
const NUMBER = /(-?(?:0|[1-9]\d*))(?:\.(\d+))?(?:[eE]([+-]?\d+))?/y;
/**
 * Open vSwitch writes the largest double with 15 digits, which rounds it up to a number that would parse as infinity.
 */
const ROUNDED_UP = /^-?1\.79769313486232e\+308$/;
const BLANKS = /[ \t\r\n]*/y;
const WORDS = new Map<string, Json>([
  ['true', true],
  ['false', false],
  ['null', null],
]);

export const isObject = (json: unknown): json is JsonObject =>
  typeof json === 'object' && json !== null && !Array.isArray(json);

/** Converts a safe integer to a `number`. Each integer then has only one form, so `===` can compare integers. */
export const narrow = (integer: bigint): number | bigint =>
  Number.isSafeInteger(Number(integer)) ? Number(integer) : integer;

/** The slower parser, which keeps every digit of an integer, and reports the line and column of a syntax error. */
class ExactParser {
  readonly #text: string;
  #at = 0;

  constructor(text: string) {
    this.#text = text;
  }

  document(): Json {
    const value = this.#value(0);
    if (this.#peek() !== undefined) this.#fail('the end of the text');
    return value;
  }

  #fail(wanted: string): never {
    let [line, start] = [1, 0];
    for (let end = this.#text.indexOf('\n'); end >= 0 && end < this.#at; end = this.#text.indexOf('\n', start)) {
      [line, start] = [line + 1, end + 1];
    }
    const found = this.#at < this.#text.length ? JSON.stringify(this.#text.slice(this.#at, this.#at + 12)) : 'the end';
    throw new SyntaxError(`line ${line}, column ${this.#at - start + 1}: expected ${wanted}, and found ${found}`);
  }

  #peek(): string | undefined {
    if (this.#text.charCodeAt(this.#at) <= 0x20) {
      BLANKS.lastIndex = this.#at;
      BLANKS.test(this.#text);
      this.#at = BLANKS.lastIndex;
    }
    return this.#text[this.#at];
  }

  #take(mark: string): boolean {
    if (this.#peek() !== mark) return false;
    this.#at++;
    return true;
  }

  #value(depth: number): Json {
    const first = this.#peek();
    if (first === '"') return this.#string();
    if (first === '[' || first === '{') {
      if (depth === MAX_DEPTH) this.#fail(`at most ${MAX_DEPTH} levels`);
      this.#at++;
      return first === '[' ? this.#array(depth + 1) : this.#object(depth + 1);
    }
    for (const [word, value] of WORDS) {
      if (!this.#text.startsWith(word, this.#at)) continue;
      this.#at += word.length;
      return value;
    }
    return this.#number();
  }

  #array(depth: number): Json[] {
    const array: Json[] = [];
    if (this.#take(']')) return array;
    do array.push(this.#value(depth));
    while (this.#take(','));
    // An array that has grown by `push` has room for 16 more elements, which a copy does not.
    return this.#take(']') ? array.slice() : this.#fail('"," or "]"');
  }

  #object(depth: number): JsonObject {
    const object: JsonObject = {};
    if (this.#take('}')) return object;
    do {
      const name = this.#peek() === '"' ? this.#string() : this.#fail('a name in double quotes');
      if (!this.#take(':')) this.#fail('":"');
      setMember(object, name, this.#value(depth));
    } while (this.#take(','));
    return this.#take('}') ? object : this.#fail('"," or "}"');
  }

  #string(): string {
    const text = this.#text;
    let end = this.#at + 1;
    while (end < text.length && text[end] !== '"') end += text[end] === '\\' ? 2 : 1;
    try {
      const value = JSON.parse(text.slice(this.#at, end + 1));
      this.#at = end + 1;
      return value;
    } catch (error) {
      if (!(error instanceof SyntaxError)) throw error;
      return this.#fail('a string that ends on its line and has only valid escapes');
    }
  }

  #number(): number | bigint {
    NUMBER.lastIndex = this.#at;
    const [token, whole, fraction = '', exponent = '0'] = NUMBER.exec(this.#text) ?? this.#fail('a value');
    const number = ROUNDED_UP.test(token) ? Math.sign(Number(token)) * Number.MAX_VALUE : Number(token);
    if (!Number.isFinite(number)) this.#fail("a number within a double's range");
    this.#at += token.length;
    if (Math.abs(number) < 2 ** 53 || Math.abs(number) > 2 ** 63) return number;
    // A double cannot hold every integer of this size, so the exact value is worked out from the digits. It is used if
    // it is a whole number that fits in 64 bits.
    const all = whole + fraction;
    let significant = all.length;
    while (all[significant - 1] === '0') significant--;
    const zeros = Number(exponent) + whole.length - significant;
    if (zeros < 0) return number;
    const integer = BigInt(all.slice(0, significant)) * 10n ** BigInt(zeros);
    return integer >= MIN_INTEGER && integer <= MAX_INTEGER ? integer : number;
  }
}

/** Parses JSON text. Throws a `SyntaxError` that gives the line and column of the mistake. */
export function parseJson(text: string): Json {
  if (!RISKY_NUMBER.test(text)) {
    try {
      return JSON.parse(text);
    } catch {
      // Whatever the error was, the exact parser tries again below, and reports any mistake with its line and column.
    }
  }
  return new ExactParser(text).document();
}

/**
 * Formats a value as JSON with sorted members, so that equal values have equal text. A `Set` or a `Map` is written in
 * RFC 7047's notation, and members that are `undefined` are left out. Throws a `TypeError` for any other value that
 * JSON cannot represent.
 */
export function formatJson(value: unknown, depth = 0): string {
  if (typeof value === 'string') return JSON.stringify(value);
  // For an integer this large, `String` gives the shortest digits that identify the double, not its exact value.
  if (typeof value === 'number' && Math.abs(value) >= 2 ** 53 && Math.abs(value) <= 2 ** 63) return `${BigInt(value)}`;
  if (value === null || typeof value === 'boolean' || typeof value === 'bigint' || Number.isFinite(value)) {
    return String(value);
  }
  if (depth >= MAX_DEPTH) throw new TypeError(`a value nests more than ${MAX_DEPTH} deep, or contains itself`);
  // Texts are added together rather than joined, since joining would copy a long string once for each level around it.
  let text = '';
  if (Array.isArray(value)) {
    for (const element of value) text += (text && ',') + formatJson(element, depth + 1);
    return `[${text}]`;
  }
  const kind = Object.prototype.toString.call(value).slice(8, -1);
  if (kind === 'Set' || kind === 'Map') return formatJson([kind.toLowerCase(), [...(value as Set<unknown>)]], depth);
  if (kind !== 'Object') throw new TypeError(`JSON has no ${typeof value === 'number' ? value : kind}`);
  const object = value as Record<string, unknown>;
  for (const name of Object.keys(object).sort()) {
    if (object[name] !== undefined)
      text += `${text && ','}${JSON.stringify(name)}:${formatJson(object[name], depth + 1)}`;
  }
  return `{${text}}`;
}

/** An array or object that `formatInPieces` has begun. An array has no `names`. */
interface OpenValue {
  readonly value: Json[] | JsonObject;
  readonly names: string[] | undefined;
  next: number;
}

/**
 * Yields the text that `formatJson` gives for parsed JSON, in pieces of at least `length` characters, but for the last.
 * The work for a piece does not depend on what follows it. `formatAtom` formats each name, and each value that is
 * neither an array nor an object.
 */
export function* formatInPieces(json: Json, length: number, formatAtom: (atom: Json) => string): Generator<string> {
  const open: OpenValue[] = [];
  let text = '';
  for (let value: Json | undefined = json; value !== undefined; ) {
    if (typeof value !== 'object' || value === null) {
      text += formatAtom(value);
    } else {
      open.push({ value, names: Array.isArray(value) ? undefined : Object.keys(value).sort(), next: 0 });
      text += Array.isArray(value) ? '[' : '{';
    }
    for (value = undefined; value === undefined && open.length > 0; ) {
      const innermost = open[open.length - 1];
      const { names, next } = innermost;
      if (next === (names ?? (innermost.value as Json[])).length) {
        text += names ? '}' : ']';
        open.pop();
        continue;
      }
      text += (next > 0 ? ',' : '') + (names ? `${formatAtom(names[next])}:` : '');
      value = (innermost.value as JsonObject)[names ? names[next] : next];
      innermost.next++;
    }
    if (text.length < length && value !== undefined) continue;
    yield text;
    text = '';
  }
}
