// A timeout that does not blame etcd for time in which this thread was busy.

/** A timeout is this many timers, one after another, so a long task on this thread uses up only one of them. */
const STEPS = 4;

/** Calls `expire` after about `milliseconds`, unless the returned function is called first. */
export function startTimeout(milliseconds: number, expire: () => void): () => void {
  let left = STEPS;
  let lastTurn: NodeJS.Immediate | undefined;
  const timer = setTimeout(() => {
    // After a long task, timers run before sockets are read, so the answer gets one more turn in which to be read.
    if (--left > 0) timer.refresh();
    else lastTurn = setImmediate(expire);
  }, milliseconds / STEPS);
  return () => {
    clearTimeout(timer);
    clearImmediate(lastTurn);
  };
}
