/** Why a heap operation failed. */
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

/** Every failure that is not a `TypeError` or `RangeError` about an argument. */
export class HeapError extends Error {
  override readonly name = 'HeapError';
  readonly code: HeapErrorCode;
  /** With `ERR_LOCK_TIMEOUT`: the `threadId` of the thread that was waited for. */
  declare readonly holder?: number;
  /** From `setMany`, `addMany` and a snapshot's `load`: how many keys, from the first on, were written. */
  declare readonly completed?: number;

  constructor(code: HeapErrorCode, message: string, options?: ErrorOptions) {
    super(message, options);
    this.code = code;
  }
}
