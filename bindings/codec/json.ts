import { isThenable, wrongType } from '../errors/arguments.js';

export function promiseError(subject: string): TypeError {
  return new TypeError(`${subject} cannot be or contain a promise. Await it first; callbacks must be synchronous.`);
}

/** Call only on what `JSON.stringify` has accepted, which has no cycle on these paths. */
function containsPromise(value: unknown): boolean {
  if (typeof value !== 'object' || value === null || 'toJSON' in value) return false;
  return isThenable(value) || Object.values(value).some(containsPromise);
}

export function stringify(subject: string, value: unknown): string {
  if (isThenable(value)) throw promiseError(subject);
  let text: string | undefined;
  try {
    text = JSON.stringify(value);
  } catch (cause) {
    // By name, because under a test runner the error can be another realm's.
    if ((cause as Error | undefined)?.name !== 'TypeError') throw cause;
    throw new TypeError(`${subject} cannot be stored: ${(cause as Error).message}`, { cause });
  }
  if (text === undefined) throw wrongType(subject, 'something that JSON can represent', value);
  // A promise comes out as an empty object, and most values have none.
  if (text.includes('{}') && containsPromise(value)) throw promiseError(subject);
  return text;
}
