// The error for a failed call to etcd, and what its message says about trying again. etcd's gRPC status codes differ
// between its versions, and its messages do not.

/** A failure in etcd or in the network. Unless `isRefusal` is true of it, another attempt may succeed. */
export class EtcdFault extends Error {
  /**
   * True if the request has certainly not reached etcd. After any other failure, it may have taken effect, or may yet.
   */
  readonly isUnsent: boolean;

  constructor(message: string, isUnsent = false) {
    super(message);
    this.isUnsent = isUnsent;
  }
}

const says =
  (pattern: RegExp) =>
  (error: unknown): boolean =>
    error instanceof EtcdFault && pattern.test(error.message);

/** True if etcd has rejected the request for a reason that a new login may remove. */
export const needsLogin = says(
  /invalid auth token|user name is empty|revision (of|in) .* is old|permission denied|authentication is not enabled/,
);

/**
 * True if etcd is at its quota. It then refuses writes, but may have applied the one that it first refuses. Before
 * version 3.6 it may also refuse transactions that only read or delete.
 */
export const isFull = says(/space exceeded/);

const isInvalid = says(/authentication failed|is too large|larger than max|too many operations/);

/** True if etcd has answered with an error that trying again soon would only repeat. */
export const isRefusal = (error: unknown): boolean => needsLogin(error) || isFull(error) || isInvalid(error);
