// What the stores for Keyv and express-rate-limit have in common. Each store keeps to its own section of a cache, which
// is the keys that start with one prefix.

import { wrongType } from '../errors/arguments.js';
import { cacheTables } from './cache.js';

/** Checks that `cache` has string keys and one of these value types, and returns which. */
export function checkCache(subject: string, cache: unknown, valueTypes: readonly string[]): string {
  const table = cacheTables.get(cache as object)?.table;
  if (!table) throw wrongType(`${subject}: the cache`, 'a SharedCache', cache);
  const { key, value, handle } = table;
  if (key.name === 'string' && valueTypes.includes(value.name)) return value.name;
  const wanted = valueTypes.map((type) => `'${type}'`).join(' or ');
  throw new TypeError(`${subject} needs key: 'string' and value: ${wanted}, but ${handle.label} is a ${handle.type}`);
}

/** Returns the prefix of a section's keys. Its only colon is its last character, so no section lies within another. */
export function sectionOf(name: string): string {
  return `${name.replaceAll('%', '%25').replaceAll(':', '%3A')}:`;
}
