// Checks of arguments, and the errors that say what was wrong with them. Throughout, `subject` begins the message, and
// names the object and the argument, as in `map "hits": the key`.

import { isBytes, isDetached, plainView, typedArrayName } from './arrays.js';

const SHOWN_CHARACTERS = 60;
const SHOWN_BYTES = 16;

/** Describes a value for an error message: briefly, on one line, and without running any of the user's code. */
export function show(value: unknown): string {
  switch (typeof value) {
    case 'string':
      return JSON.stringify(value.slice(0, SHOWN_CHARACTERS)) + (value.length > SHOWN_CHARACTERS ? '…' : '');
    case 'bigint':
      return `${value}n`;
    case 'function':
      return 'a function';
    case 'symbol':
      return 'a symbol';
    case 'object':
      if (value === null) return 'null';
      if (Array.isArray(value)) return 'an array';
      if (value instanceof Promise) return 'a promise';
      if (typedArrayName(value) && isDetached(value as Uint8Array)) return 'one whose buffer has been detached';
      if (isBytes(value)) {
        const bytes = plainView(value);
        return `a Uint8Array [${bytes.subarray(0, SHOWN_BYTES).join(', ')}${bytes.length > SHOWN_BYTES ? ', …' : ''}]`;
      }
      return ArrayBuffer.isView(value) ? `a ${typedArrayName(value) ?? 'DataView'}` : 'an object';
    default:
      return String(value);
  }
}

/** The error for an argument of the wrong type. `wanted` completes the phrase "must be". */
export function wrongType(subject: string, wanted: string, value: unknown): TypeError {
  return new TypeError(`${subject} must be ${wanted}, not ${show(value)}`);
}

export function outOfRange(subject: string, wanted: string, value: unknown): RangeError {
  return new RangeError(`${subject} must be ${wanted}, not ${show(value)}`);
}

export function checkInteger(subject: string, value: unknown, min: number, max: number): number {
  if (Number.isInteger(value) && (value as number) >= min && (value as number) <= max) return value as number;
  throw (typeof value === 'number' ? outOfRange : wrongType)(subject, `an integer from ${min} to ${max}`, value);
}

export function checkBigInt(subject: string, value: unknown, min: bigint, max: bigint): bigint {
  if (typeof value === 'bigint' && value >= min && value <= max) return value;
  throw (typeof value === 'bigint' ? outOfRange : wrongType)(subject, `a bigint from ${min} to ${max}`, value);
}

export function checkMilliseconds(subject: string, value: unknown): number {
  if (typeof value === 'number' && value >= 0) return value;
  throw (typeof value === 'number' ? outOfRange : wrongType)(subject, 'a number of milliseconds, 0 or more', value);
}

export function checkFunction(subject: string, value: unknown): void {
  if (typeof value !== 'function') throw wrongType(subject, 'a function', value);
}

/** Refuses unknown options, so that a misspelt one is not silently ignored. */
export function checkOptions(subject: string, options: unknown, known: readonly string[]): void {
  if (typeof options !== 'object' || options === null) throw wrongType(`${subject}: the options`, 'an object', options);
  for (const name of Object.keys(options)) {
    if (!known.includes(name)) {
      throw new TypeError(`${subject}: unknown option ${show(name)}; the options are ${known.join(', ')}`);
    }
  }
}

/** Checks a call's `WaitOptions`, and returns the timeout in milliseconds, or `undefined` if there is none. */
export function checkTimeout(subject: string, options: { timeout?: number } | undefined): number | undefined {
  if (options === undefined) return undefined;
  checkOptions(subject, options, ['timeout']);
  return options.timeout === undefined ? undefined : checkMilliseconds(`${subject}: the timeout`, options.timeout);
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | undefined)?.then === 'function';
}

export function checkSignal(subject: string, signal: unknown): AbortSignal | undefined {
  // The test is for a method and not `instanceof`, so that a signal from another realm passes.
  if (signal === undefined || typeof Object(signal).throwIfAborted === 'function')
    return signal as AbortSignal | undefined;
  throw wrongType(`${subject}: the signal`, 'an AbortSignal', signal);
}
