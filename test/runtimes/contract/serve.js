import { SharedHeap } from 'shared-cuckoo';
import { TASKS } from './tasks.js';

/** Runs one task, and returns "ok" or its error. */
export async function serve({ handle, task, argument }) {
  try {
    const heap = SharedHeap.attach(handle);
    await TASKS[task](heap, argument);
    heap.detach();
    return 'ok';
  } catch (error) {
    return `${error}\n${error.stack}`;
  }
}
