// Notices references that are garbage-collected while held.
//
// Registering with a FinalizationRegistry costs several times as much as taking a reference, and
// most references are dropped within the task that took them. So new ones wait in a list, and only
// those that are still held when the task ends, or when the list is full, get registered.

export interface Watched {
  /** @internal Its place in the list, or `REGISTERED`. */
  watchIndex: number;
  /** @internal Returns what releases it, without referring to it. */
  releaser(): () => void;
}

const REGISTERED = -1;
const MAX_YOUNG = 1024;

const registry = new FinalizationRegistry<() => void>((release) => release());
const young: Watched[] = [];
let scheduled = false;

function registerYoung(): void {
  for (let watched = young.pop(); watched; watched = young.pop()) {
    watched.watchIndex = REGISTERED;
    registry.register(watched, watched.releaser(), watched);
  }
}

function endOfTask(): void {
  scheduled = false;
  registerYoung();
}

/** Returns the `watchIndex`. */
export function watch(watched: Watched): number {
  if (young.length === MAX_YOUNG) registerYoung();
  if (!scheduled) {
    scheduled = true;
    Promise.resolve().then(endOfTask);
  }
  return young.push(watched) - 1;
}

export function unwatch(watched: Watched): void {
  const index = watched.watchIndex;
  if (index === REGISTERED) {
    registry.unregister(watched);
    return;
  }
  const last = young.pop() as Watched;
  if (last === watched) return;
  young[index] = last;
  last.watchIndex = index;
}
