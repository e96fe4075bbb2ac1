// Encoding `'json'` values: `JSON.stringify`, but refusing promises and what has no JSON form.

import { isThenable, wrongType } from '../errors/arguments.js';

export function promiseError(subject: string): TypeError {
  return new TypeError(`${subject} cannot be or contain a promise. Await it first; callbacks must be synchronous.`);
}

/** Call this only on a value that `JSON.stringify` has accepted, which proves that the recursion meets no cycle. */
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
    // The test is by name, because under a test runner the error can come from another realm.
    if ((cause as Error | undefined)?.name !== 'TypeError') throw cause;
    throw new TypeError(`${subject} cannot be stored: ${(cause as Error).message}`, { cause });
  }
  if (text === undefined) throw wrongType(subject, 'something that JSON can represent', value);
  // A promise is written as `{}`, so the search is needed only if the text contains that.
  if (text.includes('{}') && containsPromise(value)) throw promiseError(subject);
  return text;
}
