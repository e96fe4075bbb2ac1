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
const MAX_YOUNG = 256;
/** Storing a new object in an old array takes the collector's slow path, so the list is never left to grow old. */
const USES_PER_LIST = 4096;

const registry = new FinalizationRegistry<() => void>((release) => release());
/** Of fixed length: an array that is pushed and popped keeps resizing its storage. */
const young = {
  list: new Array<Watched | undefined>(MAX_YOUNG).fill(undefined),
  length: 0,
  usesLeft: 0,
  scheduled: false,
};

function registerYoung(): void {
  while (young.length > 0) {
    const watched = takeLast();
    watched.watchIndex = REGISTERED;
    registry.register(watched, watched.releaser(), watched);
  }
}

function takeLast(): Watched {
  const last = young.list[--young.length] as Watched;
  young.list[young.length] = undefined;
  return last;
}

function endOfTask(): void {
  young.scheduled = false;
  young.usesLeft = 0;
  registerYoung();
}

function renew(): void {
  if (young.length === MAX_YOUNG) registerYoung();
  if (young.scheduled) young.list = young.list.slice();
  else Promise.resolve().then(endOfTask);
  young.scheduled = true;
  young.usesLeft = USES_PER_LIST;
}

/** Returns the `watchIndex`. */
export function watch(watched: Watched): number {
  if (--young.usesLeft < 0 || young.length === MAX_YOUNG) renew();
  young.list[young.length] = watched;
  return young.length++;
}

export function unwatch(watched: Watched): void {
  const index = watched.watchIndex;
  if (index === REGISTERED) {
    registry.unregister(watched);
    return;
  }
  const last = takeLast();
  if (last === watched) return;
  young.list[index] = last;
  last.watchIndex = index;
}
