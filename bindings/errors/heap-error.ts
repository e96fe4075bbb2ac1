// The package's own error class, and its codes.

/**
 * Why a heap operation failed.
 *
 * - `ERR_HEAP_FULL`: the heap has no room, even after freeing and moving blocks. Its contents are intact.
 * - `ERR_TYPE_MISMATCH`: the name belongs to another kind of object or to other types, or a snapshot has other types.
 * - `ERR_BAD_HANDLE`: not a heap's handle, or one from a version of the package with another memory layout.
 * - `ERR_BAD_SNAPSHOT`: a snapshot is damaged, cut off, or in a newer format.
 * - `ERR_BAD_FILE`: the folder or file of a heap for processes cannot be trusted or used.
 * - `ERR_IN_USE`: `removeHeap` has found the heap open, or `recover` has found the thread alive in another process.
 * - `ERR_THREAD_LIMIT`: `maxThreads` threads are attached already.
 * - `ERR_LOCK_TIMEOUT`: the call has waited too long for another thread, whose id is in `holder`.
 * - `ERR_DEADLOCK`: the call would wait for its own thread, directly or through others.
 * - `ERR_CLOSED`: the object has been destroyed, the `Ref` or guard released, or this thread has detached.
 * - `ERR_LEAKED`: a RefMap cannot be destroyed, because it still has entries.
 * - `ERR_UNSUPPORTED`: the runtime lacks something. The message says what to do.
 */
export type HeapErrorCode =
  | 'ERR_HEAP_FULL'
  | 'ERR_TYPE_MISMATCH'
  | 'ERR_BAD_HANDLE'
  | 'ERR_BAD_SNAPSHOT'
  | 'ERR_BAD_FILE'
  | 'ERR_IN_USE'
  | 'ERR_THREAD_LIMIT'
  | 'ERR_LOCK_TIMEOUT'
  | 'ERR_DEADLOCK'
  | 'ERR_CLOSED'
  | 'ERR_LEAKED'
  | 'ERR_UNSUPPORTED';

/**
 * The error for every failure of a heap or its objects, other than a bad argument, which is a `TypeError` or a
 * `RangeError`. Test its `code`.
 */
export class HeapError extends Error {
  override readonly name = 'HeapError';
  /** Why the operation failed; `HeapErrorCode` describes each code. */
  readonly code: HeapErrorCode;
  /** Only with `ERR_LOCK_TIMEOUT`: the `threadId` of the thread that the call waited for. */
  declare readonly holder?: number;
  /** Only from `setMany`, `addMany` and a snapshot's `load`: how many keys, from the first on, were written. */
  declare readonly completed?: number;

  /** Makes an error with this `code`. `message` and `options` are as for `Error`. */
  constructor(code: HeapErrorCode, message: string, options?: ErrorOptions) {
    super(message, options);
    this.code = code;
  }
}
