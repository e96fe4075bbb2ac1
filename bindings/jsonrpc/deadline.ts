/**
 * Calls `expire` after that long, unless the returned function is called first. It keeps no process
 * alive. After a long task, timers run before sockets are read, so a peer that was in time gets one
 * turn of the event loop to be heard.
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
