// Users' typed arrays, read without running their code. A subclass or an own property can make `length`
// or `subarray` do anything, such as use the map while a key is in the registers.

const prototype: Uint8Array = Object.getPrototypeOf(Uint8Array.prototype);

function getterOf<T>(name: PropertyKey): (this: unknown) => T {
  return Object.getOwnPropertyDescriptor(prototype, name)?.get as () => T;
}

const getName = getterOf<string | undefined>(Symbol.toStringTag);
const getLength = getterOf<number>('length');
const getBuffer = getterOf<ArrayBuffer>('buffer');
const getOffset = getterOf<number>('byteOffset');
const { at, set } = prototype;

/** Unlike `instanceof`, this knows the arrays of other realms, such as a test runner's, and no proxy fools it. */
export function typedArrayName(value: unknown): string | undefined {
  return getName.call(value);
}

export function isBytes(value: unknown): value is Uint8Array {
  return getName.call(value) === 'Uint8Array';
}

export function lengthOf(array: Uint8Array): number {
  return getLength.call(array);
}

export function fill(array: Uint8Array, from: Uint8Array): void {
  set.call(array, from);
}

/** Whether its buffer has been transferred, or has shrunk from under it. It then passes for empty. */
export function isDetached(array: Uint8Array): boolean {
  if (lengthOf(array) > 0) return false;
  try {
    at.call(array, 0);
    return false;
  } catch {
    return true;
  }
}

/** The same memory as an ordinary array of fixed length. It must not be detached. */
export function plainView<T>(array: T): T {
  const Plain = globalThis[typedArrayName(array) as 'Uint8Array'];
  return new Plain(getBuffer.call(array), getOffset.call(array), getLength.call(array)) as T;
}
