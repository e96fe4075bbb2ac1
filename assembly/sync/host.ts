// What the core imports from JavaScript. The file's name is the import module's name.

/** A monotonic clock, in milliseconds. */
export declare function now(): f64;

/** The clock by which this thread judges expiry, in milliseconds. Unlike `now`, it follows a test's fake timers. */
export declare function expiryTime(): f64;

/** In place of `atomic.notify`, which reaches no other process. Returns how many waiters it has woken. */
export declare function notifyAcrossProcesses(address: usize, waiters: i32): i32;

/** In place of `atomic.wait`, for the same reason. It may mark other threads as dead, and does nothing else to the heap. */
export declare function sleepAcrossProcesses(address: usize, expected: u32, milliseconds: f64): void;

/** Checked build only: called before each access to shared memory that the protocols order. */
export declare function step(address: usize): void;

/** Checked build only: throws an error that names the broken invariant. */
export declare function broken(invariant: i32, address: usize): void;

/** Checked build only: the verifier has reached a block. False if it had before. */
export declare function reached(block: usize): bool;
