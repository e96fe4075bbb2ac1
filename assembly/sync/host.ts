// What the core imports from JavaScript. The file's name is the import module's name.

/** A monotonic clock, in milliseconds. */
export declare function now(): f64;

/** The clock by which this thread judges expiry, in milliseconds. Unlike `now`, it follows a test's fake timers. */
export declare function expiryTime(): f64;

/** Replaces `atomic.notify`, which reaches no other process. Returns how many waiters it has woken. */
export declare function notifyAcrossProcesses(address: usize, waiters: i32): i32;

/** Replaces `atomic.wait`, which no other process can wake. Its only change to the heap is to mark dead threads. */
export declare function sleepAcrossProcesses(address: usize, expected: u32, milliseconds: f64): void;

/** Checked build only: called before each access to shared memory that the protocols order. */
export declare function step(address: usize): void;

/** Checked build only: throws an error that names the broken invariant. */
export declare function broken(invariant: i32, address: usize): void;

/** Checked build only: notes that the verifier has reached a block. Returns false if it had reached it before. */
export declare function reached(block: usize): bool;
