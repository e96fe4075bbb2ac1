// A timeout for a peer on a socket, which does not blame the peer when this thread was the slow one.

/**
 * Calls `expire` after `milliseconds`, unless the returned function is called first. It keeps no process alive. After a
 * long task, timers run before sockets are read, so `expire` waits one more turn of the event loop, in which data that
 * arrived in time is read.
 */
export function deadline(milliseconds: number, expire: () => void): () => void {
  let lastTurn: ReturnType<typeof setImmediate> | undefined;
  const timer = setTimeout(() => {
    lastTurn = setImmediate(expire);
  }, milliseconds).unref();
  return () => {
    clearTimeout(timer);
    clearImmediate(lastTurn);
  };
}
