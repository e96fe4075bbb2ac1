// The messages between a pool (pool.ts) and its read workers (worker.ts).

import type { Piece, Task } from './task.js';

/** What a worker needs to start a read: the task, and where to find the read view that the pool's caller holds. */
export interface ReadStart {
  /** The database's name in the heap. */
  database: string;
  /** The id of the read view's store. */
  store: number;
  seqno: number;
  task: Task;
}

/**
 * A message to a worker. `id` identifies a read.
 * - `next` asks for the read's next piece. The first such request has `start`.
 * - `drop` makes the worker forget the read, finished or not. It has no reply.
 * - `stop` makes the worker detach from the heap.
 */
export type WorkerRequest =
  { kind: 'next'; id: number; start?: ReadStart } | { kind: 'drop'; id: number } | { kind: 'stop' };

/**
 * A message from a worker.
 * - `undefined` is its first message, and says that it has attached to the heap.
 * - An object answers `next`, with either a piece or the message of the error that has ended the read.
 * - 'detached' answers `stop`. The pool then terminates the worker, since in Deno a worker cannot end itself.
 */
export type WorkerReply = { id: number; piece?: Piece; failure?: string } | undefined | 'detached';
