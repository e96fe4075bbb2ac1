// Lets the package's other entries reach a heap's internal state, which the public type `SharedHeap` does not show.

import type { OpenObjects } from '../core/objects/objects.js';
import { wrongType } from '../errors/arguments.js';

/** The open objects of each `SharedHeap`. */
export const internals = new WeakMap<object, OpenObjects>();

/** The open objects of `heap`. If it is no `SharedHeap`, throws a `TypeError` that begins with `subject`. */
export function objectsOf(subject: string, heap: object): OpenObjects {
  const objects = internals.get(heap);
  if (!objects) throw wrongType(`${subject}: the heap`, 'a SharedHeap from this copy of the package', heap);
  return objects;
}
