// Adds members with names that a peer has chosen to an object, at about the cost that `JSON.parse` would have.

const ARRAY_INDEX = /^\d{1,10}$/;
/** An index so high that V8 keeps all numeric members of the object in a hash table from then on. */
const SPARSE_INDEX = 2 ** 32 - 2;

/**
 * Sets an ordinary member, also one named `__proto__`. A plain assignment to a name such as "1000" would make V8
 * allocate an array of over a thousand elements, so that ten bytes of JSON would take twelve kilobytes.
 */
export function setMember(object: Record<string, unknown>, name: string, value: unknown): void {
  if (ARRAY_INDEX.test(name) && !Object.hasOwn(object, SPARSE_INDEX)) {
    object[SPARSE_INDEX] = null;
    delete object[SPARSE_INDEX];
  }
  if (name !== '__proto__') object[name] = value;
  else Object.defineProperty(object, name, { value, writable: true, enumerable: true, configurable: true });
}
