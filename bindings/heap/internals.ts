// How the package's other entries get at a heap's insides, without their being part of its type.

import type { OpenObjects } from '../core/objects/objects.js';
import { wrongType } from '../errors/arguments.js';

export const internals = new WeakMap<object, OpenObjects>();

export function objectsOf(subject: string, heap: object): OpenObjects {
  const objects = internals.get(heap);
  if (!objects) throw wrongType(`${subject}: the heap`, 'a SharedHeap from this copy of the package', heap);
  return objects;
}
