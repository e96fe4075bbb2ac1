// The numbers that the core and the bindings must agree on for heaps that processes share. See ../abi.ts.

/** The bits of what `waitersWake` returns. */
export const enum Woken {
  /** The thread was blocked, so the caller must wake its futex. */
  Blocked = 1,
  /** Some of the thread's asynchronous waits have ended, so the caller must wake its event loop. */
  Async = 2,
  /** The bits from this one up say how many waits have ended. */
  CountShift = 2,
}
