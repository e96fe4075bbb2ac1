// Open vSwitch's parser refuses a whole message for one NUL, lone surrogate, number out of range or level
// of nesting too many. This escapes those, so that different values stay different and others stay as they are.

/** Open vSwitch's limit, counted from the message's own braces. */
export const MAX_NESTING = 1000;

const MARK = '\ufffd';
/** What cannot be sent, and a mark that would be taken for the start of an escape. */
const UNSENDABLE = /[\0\p{Surrogate}]|\ufffd(?=0000|d[89a-f][\da-f]{2}|fffd|json)/gu;
const LEAST_NORMAL = 2 ** -1022;
const NUMBER = /[\d.eE+-]+/y;

/** Each such character becomes U+FFFD and its code in four hexadecimal digits. */
export function escapeText(text: string): string {
  return text.replace(UNSENDABLE, (character) => MARK + character.charCodeAt(0).toString(16).padStart(4, '0'));
}

/** What has no other escape becomes a string that holds its JSON. */
const quoted = (json: string): string => JSON.stringify(`${MARK}json${escapeText(json)}`);

function escapeString(token: string): string {
  return token.includes('\\u') || token.includes(MARK) ? JSON.stringify(escapeText(JSON.parse(token))) : token;
}

function escapeNumber(token: string): string {
  const number = Number(token);
  const size = Math.abs(number);
  if (size === Number.POSITIVE_INFINITY) return quoted(token);
  if (size >= LEAST_NORMAL) return token;
  // Even beside a zero, an exponent can be too long.
  if (size === 0) return /e/i.test(token) ? '0' : token;
  // C's strtod reports an underflow only if it has had to round, so the exact value passes: 2^-n is 5^n × 10^-n.
  const digits = String(BigInt(size / Number.MIN_VALUE) * 5n ** 1074n);
  return `${number < 0 ? '-' : ''}${digits[0]}.${digits.slice(1)}e${digits.length - 1 - 1074}`;
}

/** Not a regular expression, whose stack a long string would overflow. */
function endOfString(json: string, start: number): number {
  let at = start + 1;
  while (at < json.length && json[at] !== '"') at += json[at] === '\\' ? 2 : 1;
  return at + 1;
}

function endOfNesting(json: string, start: number): number {
  let [at, depth] = [start, 0];
  do {
    if (json[at] === '[' || json[at] === '{') depth++;
    else if (json[at] === ']' || json[at] === '}') depth--;
    at = json[at] === '"' ? endOfString(json, at) : at + 1;
  } while (depth > 0 && at < json.length);
  return at;
}

/** `json` is whole values, with any commas between them, that will lie within `enclosing` levels of a message. */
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

/** The peer matches a reply by its id, so one that can be sent goes back as it came, marks and all. */
export function escapeId(id: unknown): string {
  // A number such as 1e999 has been read as an infinity, which would go out as null: no id at all.
  if (typeof id === 'number' && !Number.isFinite(id)) return quoted(id < 0 ? '-1e999' : '1e999');
  return escapeIdJson(JSON.stringify(id));
}

/** The same for an id that is JSON text already. */
export function escapeIdJson(json: string): string {
  const unmarked = json.replaceAll(MARK, '');
  return escapeJson(unmarked, 1) === unmarked ? json : escapeJson(json, 1);
}
