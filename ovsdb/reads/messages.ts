// The messages between a pool and its workers.

import type { Piece, Task } from './task.js';

export interface ReadStart {
  database: string;
  store: number;
  seqno: number;
  task: Task;
}

export type WorkerRequest =
  { kind: 'next'; id: number; start?: ReadStart } | { kind: 'drop'; id: number } | { kind: 'stop' };

/**
 * A worker's first message, which says that it has attached, is `undefined`. After its last, it can be ended: Deno's
 * cannot end itself.
 */
export type WorkerReply = { id: number; piece?: Piece; failure?: string } | undefined | 'detached';
