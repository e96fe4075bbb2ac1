// Checks of the arguments that a program passes to the public API. Each throws a `TypeError` whose message starts with
// `subject`, the name of the call or of the argument.

import { formatJson } from '../values/json.js';

/** A short description of a value, for an error message. */
export function describe(value: unknown): string {
  if (typeof value === 'string') return JSON.stringify(value.slice(0, 60));
  if (typeof value === 'function') return 'a function';
  return typeof value === 'object' && value !== null
    ? Array.isArray(value)
      ? 'an array'
      : 'an object'
    : String(value);
}

export function expect(isValid: unknown, subject: string, wanted: string, value: unknown): asserts isValid {
  if (!isValid) throw new TypeError(`${subject} must be ${wanted}, not ${describe(value)}`);
}

/** Checks that `options` is an object with no property other than the `known` ones. */
export function expectOptions(subject: string, options: unknown, known: readonly string[]): void {
  const isObject = typeof options === 'object' && options !== null && !Array.isArray(options);
  expect(isObject, `${subject}: the options`, 'an object', options);
  const unknownName = Object.keys(options).find((name) => !known.includes(name));
  if (unknownName === undefined) return;
  throw new TypeError(`${subject} has no option ${describe(unknownName)}; it has ${known.join(', ')}`);
}

export function expectHeap(subject: string, heap: unknown): void {
  expect(typeof Object(heap).map === 'function' && 'rcu' in Object(heap), `${subject}: the heap`, 'a SharedHeap', heap);
}

/** Checks options that may have a `signal` and no others but the `known` ones, and returns the signal. */
export function signalOf(
  subject: string,
  options: { signal?: AbortSignal | undefined },
  known: readonly string[] = ['signal'],
): AbortSignal | undefined {
  expectOptions(subject, options, known);
  const { signal } = options;
  const isSignal = signal === undefined || typeof signal?.addEventListener === 'function';
  expect(isSignal, `${subject}: the signal`, 'an AbortSignal', signal);
  return signal;
}

/** Formats an argument as JSON. A `TypeError` for a value that JSON lacks names `subject`, the method called. */
export function formatArgument(subject: string, value: unknown): string {
  try {
    return formatJson(value);
  } catch (error) {
    throw error instanceof TypeError ? new TypeError(`${subject}: ${error.message}`) : error;
  }
}
