// Formatting a log line from a pattern, whose `%` escapes are Open vSwitch's. docs/diagnostics.md lists them.

import { show } from '../errors/arguments.js';

export interface PatternFields {
  program: string;
  host: () => string;
  pid: number;
  priority: number;
  module: string;
  level: string;
  message: string;
  serial: number;
  time: number;
  sinceStart: number;
  thread: string;
}

/** Matches one escape. Its groups are `-`, `0`, the width, `d` or `D` and its time format, or else any other letter. */
const ESCAPE = /%(-?)(0?)(\d{0,3})(?:([dD])(?:\{([^}]*)\})?|(.?))/gs;
const DAYS = ['Sunday', 'Monday', 'Tuesday', 'Wednesday', 'Thursday', 'Friday', 'Saturday'];
const MONTHS = [
  'January',
  'February',
  'March',
  'April',
  'May',
  'June',
  'July',
  'August',
  'September',
  'October',
  'November',
  'December',
];

const LETTERS: Record<string, (fields: PatternFields) => string | number> = {
  A: ({ program }) => program,
  B: ({ priority }) => priority,
  c: ({ module }) => module,
  E: ({ host }) => host(),
  m: ({ message }) => message,
  N: ({ serial }) => serial,
  n: () => '\n',
  p: ({ level }) => level.toUpperCase(),
  P: ({ pid }) => pid,
  r: ({ sinceStart }) => sinceStart,
  t: ({ thread }) => thread,
  T: ({ thread }) => (thread === 'main' ? '' : `(${thread})`),
  '%': () => '%',
};

export function checkPattern(pattern: string): void {
  for (const [whole, , , , time, , letter] of pattern.matchAll(ESCAPE)) {
    if (!time && !Object.hasOwn(LETTERS, letter)) throw new RangeError(`unknown escape ${show(whole)} in the pattern`);
  }
}

/**
 * Formats a time with those conversions of C's `strftime` that logs use, in the "C" locale. A run of `#` stands for
 * that many digits of the second's fraction.
 */
export function strftime(format: string, time: number, utc: boolean): string {
  const offset = utc ? 0 : -new Date(time).getTimezoneOffset();
  const date = new Date(time + offset * 60_000);
  const two = (number: number, fill = '0'): string => String(number).padStart(2, fill);
  const [year, month, hours] = [date.getUTCFullYear(), date.getUTCMonth(), date.getUTCHours()];
  const zone = `${offset < 0 ? '-' : '+'}${two(Math.floor(Math.abs(offset) / 60))}${two(Math.abs(offset) % 60)}`;
  const expand = (inner: string) => (): string => strftime(inner, time, utc);
  const conversions: Record<string, () => string | number> = {
    a: () => DAYS[date.getUTCDay()].slice(0, 3),
    A: () => DAYS[date.getUTCDay()],
    b: () => MONTHS[month].slice(0, 3),
    B: () => MONTHS[month],
    c: expand('%a %b %e %T %Y'),
    d: () => two(date.getUTCDate()),
    D: expand('%m/%d/%y'),
    e: () => two(date.getUTCDate(), ' '),
    F: expand('%Y-%m-%d'),
    h: expand('%b'),
    H: () => two(hours),
    I: () => two(hours % 12 || 12),
    j: () => String(Math.floor((date.getTime() - Date.UTC(year, 0, 0)) / 86_400_000)).padStart(3, '0'),
    m: () => two(month + 1),
    M: () => two(date.getUTCMinutes()),
    p: () => (hours < 12 ? 'AM' : 'PM'),
    R: expand('%H:%M'),
    s: () => Math.floor(time / 1000),
    S: () => two(date.getUTCSeconds()),
    T: expand('%H:%M:%S'),
    u: () => date.getUTCDay() || 7,
    w: () => date.getUTCDay(),
    y: () => two(year % 100),
    Y: () => year,
    z: () => zone,
    Z: () => (offset === 0 ? 'UTC' : zone),
    '%': () => '%',
  };
  const fraction = String(date.getUTCMilliseconds()).padStart(3, '0');
  return format.replace(/%([a-z%])|#+/gi, (whole, letter?: string) =>
    letter ? String(conversions[letter]?.() ?? whole) : fraction.padEnd(whole.length, '0').slice(0, whole.length),
  );
}

/** Expands the pattern's escapes in one pass, so that nothing in a message is ever taken for an escape. */
export function formatLine(pattern: string, fields: PatternFields): string {
  return pattern.replace(
    ESCAPE,
    (_, left: string, zero: string, width: string, time?: string, format = '%Y-%m-%d %H:%M:%S.###', letter = '') => {
      const text = time ? strftime(format, fields.time, time === 'D') : String(LETTERS[letter](fields));
      return left ? text.padEnd(Number(width)) : text.padStart(Number(width), zero || ' ');
    },
  );
}
