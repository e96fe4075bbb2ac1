// Parses and generates UUIDs. A UUID is held as its text in lower case, which sorts in the same order as its bits.

export const ZERO_UUID = '00000000-0000-0000-0000-000000000000';
export const UUID_LENGTH = ZERO_UUID.length;

const UUID = /^[\da-f]{8}-[\da-f]{4}-[\da-f]{4}-[\da-f]{4}-[\da-f]{12}$/i;

const LOWER_CASE_UUID = new RegExp(UUID.source);

export const isLowerCaseUuid = (text: unknown): text is string =>
  typeof text === 'string' && LOWER_CASE_UUID.test(text);

export function parseUuid(text: unknown): string | undefined {
  if (isLowerCaseUuid(text)) return text;
  return typeof text === 'string' && UUID.test(text) ? text.toLowerCase() : undefined;
}

const HEX_DIGITS = Uint8Array.from('0123456789abcdef', (digit) => digit.charCodeAt(0));
/** The character codes of the next UUID, and the positions of its 32 digits among them. */
const units = Array.from(ZERO_UUID, (character) => character.charCodeAt(0));
const DIGIT_POSITIONS = Uint8Array.from([...units.keys()].filter((at) => ZERO_UUID[at] !== '-'));
/** Random bytes, which are fetched for many UUIDs at once, and how many of them have been used. */
const random = new Uint8Array(4096);
let used = random.length;

/**
 * Returns a random UUID, of version 4. `crypto.randomUUID` is missing from some web pages, and in Node makes a string
 * of twenty linked parts, which costs several times as much to store.
 */
export function randomUuid(): string {
  if (used === random.length) {
    crypto.getRandomValues(random);
    used = 0;
  }
  random[used + 6] = 0x40 | (random[used + 6] & 0x0f);
  random[used + 8] = 0x80 | (random[used + 8] & 0x3f);
  for (let digit = 0; digit < DIGIT_POSITIONS.length; digit += 2) {
    const byte = random[used++];
    units[DIGIT_POSITIONS[digit]] = HEX_DIGITS[byte >> 4];
    units[DIGIT_POSITIONS[digit + 1]] = HEX_DIGITS[byte & 15];
  }
  return String.fromCharCode.apply(null, units);
}
