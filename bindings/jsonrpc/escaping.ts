// Open vSwitch's JSON parser refuses a whole message that has a NUL, a lone surrogate, a number out of range or too
// deep a nesting. This file escapes those, so that different values stay different, and leaves other values as they
// are. docs/control.md lists the escapes.

/** The deepest nesting that Open vSwitch accepts. The message's own braces count as the first level. */
export const MAX_NESTING = 1000;

/** The character that starts every escape. */
const MARK = '\ufffd';
/** Matches a character that cannot be sent, or a `MARK` that would be mistaken for the start of an escape. */
const UNSENDABLE = /[\0\p{Surrogate}]|\ufffd(?=0000|d[89a-f][\da-f]{2}|fffd|json)/gu;
const LEAST_NORMAL = 2 ** -1022;
const NUMBER = /[\d.eE+-]+/y;

/** Replaces each character that `UNSENDABLE` matches with U+FFFD and its code in four hexadecimal digits. */
export function escapeText(text: string): string {
  return text.replace(UNSENDABLE, (character) => MARK + character.charCodeAt(0).toString(16).padStart(4, '0'));
}

/** The escape for a value that has no other: a string of `MARK`, "json" and the value's JSON text. */
const quoted = (json: string): string => JSON.stringify(`${MARK}json${escapeText(json)}`);

function escapeString(token: string): string {
  return token.includes('\\u') || token.includes(MARK) ? JSON.stringify(escapeText(JSON.parse(token))) : token;
}

function escapeNumber(token: string): string {
  const number = Number(token);
  const size = Math.abs(number);
  if (size === Number.POSITIVE_INFINITY) return quoted(token);
  if (size >= LEAST_NORMAL) return token;
  // The parser refuses too large an exponent even on a zero, so drop the exponent.
  if (size === 0) return /e/i.test(token) ? '0' : token;
  // The number is subnormal. C's strtod reports an underflow only if it has had to round, so send the exact value. That
  // is a multiple of 2^-1074, and 2^-n is 5^n × 10^-n.
  const digits = String(BigInt(size / Number.MIN_VALUE) * 5n ** 1074n);
  return `${number < 0 ? '-' : ''}${digits[0]}.${digits.slice(1)}e${digits.length - 1 - 1074}`;
}

/** Returns the index after the string that opens at `start`. A regular expression would overflow on a long string. */
function endOfString(json: string, start: number): number {
  let at = start + 1;
  while (at < json.length && json[at] !== '"') at += json[at] === '\\' ? 2 : 1;
  return at + 1;
}

/** Returns the index after the array or object that opens at `start`. */
function endOfNesting(json: string, start: number): number {
  let [at, depth] = [start, 0];
  do {
    if (json[at] === '[' || json[at] === '{') depth++;
    else if (json[at] === ']' || json[at] === '}') depth--;
    at = json[at] === '"' ? endOfString(json, at) : at + 1;
  } while (depth > 0 && at < json.length);
  return at;
}

/**
 * Escapes JSON text. `json` is one or more whole values, with any commas between them. `enclosing` is the number of
 * levels of the message that will surround it.
 */
export function escapeJson(json: string, enclosing: number): string {
  let [result, copied, depth] = ['', 0, enclosing];
  for (let at = 0, end = 1; at < json.length; at = end++) {
    const character = json[at];
    let escaper: ((token: string) => string) | undefined;
    if (character === '"') {
      [escaper, end] = [escapeString, endOfString(json, at)];
    } else if (character === '[' || character === '{') {
      if (depth < MAX_NESTING) depth++;
      else [escaper, end] = [quoted, endOfNesting(json, at)];
    } else if (character === ']' || character === '}') {
      depth--;
    } else if (character === '-' || (character >= '0' && character <= '9')) {
      NUMBER.lastIndex = at;
      NUMBER.test(json);
      [escaper, end] = [escapeNumber, NUMBER.lastIndex];
    }
    if (!escaper) continue;
    const token = json.slice(at, end);
    const escaped = escaper(token);
    if (escaped === token) continue;
    result += json.slice(copied, at) + escaped;
    copied = end;
  }
  return result + json.slice(copied);
}

/**
 * Returns a request's id as JSON text for the reply. The peer matches the reply by its id, so an id that can be sent
 * goes back unchanged, even if it contains what looks like an escape.
 */
export function escapeId(id: unknown): string {
  // An id such as 1e999 has been parsed as an infinity. `JSON.stringify` would write null, which means no id at all.
  if (typeof id === 'number' && !Number.isFinite(id)) return quoted(id < 0 ? '-1e999' : '1e999');
  return escapeIdJson(JSON.stringify(id));
}

/** Does what `escapeId` does, for an id that is already JSON text. */
export function escapeIdJson(json: string): string {
  const unmarked = json.replaceAll(MARK, '');
  return escapeJson(unmarked, 1) === unmarked ? json : escapeJson(json, 1);
}
