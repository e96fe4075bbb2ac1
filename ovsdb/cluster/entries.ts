// Reads the entries of a cluster's log. An entry is a line with its header, and then a line for each commit.

import type { EventLoopYielder } from '../scheduling/event-loop-yielder.js';
import { applyInParts, bufferSource } from '../standalone/file-format.js';
import type { RowSink } from '../transactions/loader.js';
import { UUID_LENGTH } from '../values/uuid.js';
import type { Keyspace } from './keyspace.js';
import type { EntryHeader, Position } from './layout.js';

const NEWLINE = 0x0a;

export function headerOf(entry: Buffer): EntryHeader {
  return JSON.parse(entry.toString('utf8', 0, entry.indexOf(NEWLINE)));
}

export interface StoredCommit {
  readonly id: string;
  readonly record: Buffer;
}

/**
 * Returns the commits of the entry that should follow `previous`, with the entry's position and size. Returns
 * `undefined` if the entry follows another, stands for an image, or has lost its parts to a trim.
 */
export async function commitsIn(
  keyspace: Keyspace,
  previous: Position,
  entry: Buffer,
): Promise<{ commits: StoredCommit[]; position: Position; bytes: number } | undefined> {
  const header = headerOf(entry);
  const position = { index: previous.index + 1, id: header.id };
  if (header.isImage || header.previous !== previous.id) return undefined;
  const body = header.parts
    ? await keyspace.download(keyspace.keys.parts('entry', position.index, header.id), header.parts)
    : entry.subarray(entry.indexOf(NEWLINE) + 1);
  if (!body) return undefined;
  const commits: StoredCommit[] = [];
  for (let start = 0, end = 0; start < body.length; start = end + 1) {
    end = body.indexOf(NEWLINE, start);
    if (end < 0) end = body.length;
    commits.push({
      id: body.toString('latin1', start, start + UUID_LENGTH),
      record: body.subarray(start + UUID_LENGTH + 1, end),
    });
  }
  return { commits, position, bytes: body.length };
}

/** Applies a commit's record to `rows`, and gives the event loop turns meanwhile. */
export async function applyCommit(
  rows: RowSink,
  { record }: Pick<StoredCommit, 'record'>,
  yielder: EventLoopYielder,
): Promise<void> {
  for (const _ of applyInParts(rows, bufferSource(record), { start: 0, end: record.length }))
    await yielder.yieldIfDue();
}
