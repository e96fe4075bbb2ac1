// Reads users' typed arrays without running their code. A subclass or an own property can make `length` or `subarray`
// do anything, such as call the map and overwrite a key that is waiting in the scratch area. So these functions use the
// built-in getters and methods directly.

const prototype: Uint8Array = Object.getPrototypeOf(Uint8Array.prototype);

function getterOf<T>(name: PropertyKey): (this: unknown) => T {
  return Object.getOwnPropertyDescriptor(prototype, name)?.get as () => T;
}

const getName = getterOf<string | undefined>(Symbol.toStringTag);
const getLength = getterOf<number>('length');
const getBuffer = getterOf<ArrayBuffer>('buffer');
const getOffset = getterOf<number>('byteOffset');
const { at, set } = prototype;

/**
 * The name of a typed array's built-in class, or `undefined` for any other value. Unlike `instanceof`, this recognises
 * the arrays of other realms, such as a test runner's, and never takes a proxy for an array.
 */
export function typedArrayName(value: unknown): string | undefined {
  return getName.call(value);
}

export function isBytes(value: unknown): value is Uint8Array {
  return getName.call(value) === 'Uint8Array';
}

export function lengthOf(array: Uint8Array): number {
  return getLength.call(array);
}

/** Copies `from` to the start of `array`. */
export function fill(array: Uint8Array, from: Uint8Array): void {
  set.call(array, from);
}

/** Whether the array's buffer has been transferred, or has shrunk past the array's end. Its length then reads as 0. */
export function isDetached(array: Uint8Array): boolean {
  if (lengthOf(array) > 0) return false;
  try {
    at.call(array, 0);
    return false;
  } catch (error) {
    // A `TypeError` means that it is detached. Any other error, such as a stack overflow, is no answer.
    if ((error as Error).name !== 'TypeError') throw error;
    return true;
  }
}

/** A view of the same memory, of the built-in class and with a fixed length. `array` must not be detached. */
export function plainView<T>(array: T): T {
  const Plain = globalThis[typedArrayName(array) as 'Uint8Array'];
  return new Plain(getBuffer.call(array), getOffset.call(array), getLength.call(array)) as T;
}
