// Sends the result of a long read, from the state of this moment, without holding up anything else.

import type { DatabaseInstance } from '../../embedded/instance.js';
import type { Pool } from '../../reads/pool.js';
import type { Task } from '../../reads/task.js';
import type { ReadView } from '../../rows/read-view.js';
import type { Table } from '../../values/table.js';
import { LONG_READ_ROWS } from '../limits.js';
import type { LongMessage } from '../transport/outbox.js';

export const isLong = (readView: ReadView, scanned: Table[]): boolean =>
  scanned.reduce((rows, table) => rows + readView.size(table), 0) > LONG_READ_ROWS;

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
