// Deep freezing, for the `frozen` option.
//
// `Object.freeze` leaves the contents of a Map, a Set and a Date changeable, so their mutating methods are shadowed by
// ones that throw. Nothing can freeze the bytes of a typed array or a buffer. A global or sticky RegExp is only sealed,
// because matching has to write its `lastIndex`.

function refuse(): never {
  throw new TypeError('This value is frozen. Copy it, or open the map without `frozen`.');
}

const refusing = (names: string[]): PropertyDescriptorMap =>
  Object.fromEntries(names.map((name) => [name, { value: refuse }]));

const MUTATORS: Record<string, PropertyDescriptorMap | undefined> = {
  '[object Map]': refusing(['set', 'delete', 'clear', 'getOrInsert', 'getOrInsertComputed']),
  '[object Set]': refusing(['add', 'delete', 'clear']),
  '[object RegExp]': refusing(['compile']),
  '[object Date]': refusing(Object.getOwnPropertyNames(Date.prototype).filter((name) => name.startsWith('set'))),
};

const writesLastIndex = (value: object): boolean => (value as RegExp).global || (value as RegExp).sticky;

export function deepFreeze<T>(root: T): T {
  // A work list instead of recursion allows any depth. A second visit finds an object non-extensible, so only such
  // objects need to be remembered in `seen` to end cycles.
  const pending: unknown[] = [root];
  let seen: Set<object> | undefined;
  while (pending.length > 0) {
    const value = pending.pop();
    if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) continue;
    const isOpen = Object.isExtensible(value);
    if (!isOpen) {
      seen ??= new Set();
      if (seen.size === seen.add(value).size) continue;
    }
    const isPlain = Array.isArray(value) || Object.getPrototypeOf(value) === Object.prototype;
    const mutators = isPlain ? undefined : MUTATORS[Object.prototype.toString.call(value)];
    if (mutators && isOpen) Object.defineProperties(value, mutators);
    if (mutators && 'forEach' in value)
      (value as Map<unknown, unknown>).forEach((member, key) => void pending.push(member, key));
    if (mutators && writesLastIndex(value)) Object.seal(value);
    else Object.freeze(value);
    for (const member of Object.values(value)) if (typeof member === 'object') pending.push(member);
  }
  return root;
}
