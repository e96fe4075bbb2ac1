// Long reads: those that scan so many rows that they would hold up commits and other clients. They run in the pool of
// read workers, and their results are streamed to the client.

import type { DatabaseInstance } from '../../embedded/instance.js';
import type { Pool } from '../../reads/pool.js';
import type { Task } from '../../reads/task.js';
import type { ReadView } from '../../rows/read-view.js';
import type { Table } from '../../values/table.js';
import { LONG_READ_ROWS } from '../limits.js';
import type { LongMessage } from '../transport/outbox.js';

/** Whether a read that scans these tables counts as a long read. */
export const isLong = (readView: ReadView, scanned: Table[]): boolean =>
  scanned.reduce((rows, table) => rows + readView.size(table), 0) > LONG_READ_ROWS;

/**
 * Returns a message whose body is the result of `task`, between the texts in `frame`. The last published commit is
 * pinned now, so the result shows this moment however late it is produced. The caller must pass the message to
 * `Outbox.sendLong`, which releases the pin.
 */
export function longMessage(
  pool: Pool,
  { engine }: DatabaseInstance,
  task: Task,
  frame: Pick<LongMessage, 'opening' | 'closing' | 'isOptional'>,
): LongMessage {
  const { reader } = engine.committer;
  const readView = reader.hold();
  return { ...frame, body: pool.read(readView, task), release: () => reader.release(readView) };
}
