// As ../abi.ts, for heaps that processes share.

/** The bits of what `waitersWake` returns. */
export const enum Woken {
  /** The thread is blocked: wake its futex. */
  Blocked = 1,
  /** It has asynchronous waits that are over: wake its event loop. */
  Async = 2,
  /** Above these bits is how many waits have ended. */
  CountShift = 2,
}
