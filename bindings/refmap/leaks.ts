// Notices `Ref`s that are garbage-collected while they are still held, and releases them.
//
// Registering with a FinalizationRegistry costs several times as much as taking a reference, and most references are
// released within the task that took them. So new ones first go into a list, `young`, and only those that are still
// held when the task ends, or when the list is full, are registered.

export interface Watched {
  /** @internal The object's index in `young.list`, or `REGISTERED`. */
  watchIndex: number;
  /** @internal Returns a function that releases the reference. That function must not keep this object alive. */
  releaser(): () => void;
}

const REGISTERED = -1;
const MAX_YOUNG = 256;
/**
 * The list is replaced by a copy after this many uses. Storing a new object in an array of the garbage collector's old
 * generation takes a slow path, and a new copy is in the young generation.
 */
const USES_PER_LIST = 4096;

const registry = new FinalizationRegistry<() => void>((release) => release());
/**
 * The references that are not registered yet. The array has a fixed length, because one that is pushed and popped keeps
 * resizing its storage.
 */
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

/** Makes room in the list, and schedules `endOfTask` or, if that is scheduled already, replaces the list by a copy. */
function renew(): void {
  if (young.length === MAX_YOUNG) registerYoung();
  if (young.scheduled) young.list = young.list.slice();
  else Promise.resolve().then(endOfTask);
  young.scheduled = true;
  young.usesLeft = USES_PER_LIST;
}

/** Starts tracking a new reference. The caller must store the result as its `watchIndex`. */
export function watch(watched: Watched): number {
  if (--young.usesLeft < 0 || young.length === MAX_YOUNG) renew();
  young.list[young.length] = watched;
  return young.length++;
}

/** Stops tracking a reference that is being released. */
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
