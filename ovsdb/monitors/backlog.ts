// The changes that slow monitors have not been sent yet, kept once for all of them.
//
// The backlog is a list of segments. A monitor that falls behind opens a cursor, which starts a new segment, and is
// owed that segment and all later ones. A commit is merged into the last segment only, so its cost does not depend on
// how many monitors are behind. When a segment's last cursor closes, the segment is merged into the one before it.

import type { Change } from '../transactions/change.js';
import type { Table } from '../values/table.js';
import { ChangeSet, retainChange } from './change-set.js';
import type { TableChanges } from './format-updates.js';

interface Segment<M> {
  changes: ChangeSet;
  readonly cursors: Set<Cursor<M>>;
  /** The changes from this segment on, as last collected, and the backlog's version then. Its cursors share them. */
  collected?: { version: number; changes: TableChanges[] };
}

export interface Cursor<M> {
  readonly monitor: M;
  readonly segment: Segment<M>;
}

export class Backlog<M> {
  /** An estimate of the memory that the changes hold. */
  bytes = 0;
  readonly #segments: Segment<M>[] = [];
  /** Rises with each change that is added. */
  #version = 0;

  /** Returns a cursor that is owed the changes that are added from now on. */
  open(monitor: M): Cursor<M> {
    let segment = this.#segments.at(-1);
    if (!segment?.changes.isEmpty) {
      segment = { changes: new ChangeSet(true), cursors: new Set() };
      this.#segments.push(segment);
    }
    const cursor = { monitor, segment };
    segment.cursors.add(cursor);
    return cursor;
  }

  close(cursor: Cursor<M>): void {
    const { segment } = cursor;
    if (!segment.cursors.delete(cursor) || segment.cursors.size > 0) return;
    const index = this.#segments.indexOf(segment);
    this.#segments.splice(index, 1);
    this.bytes -= segment.changes.bytes;
    const earlier = this.#segments[index - 1]?.changes;
    if (!earlier) return;
    this.bytes -= earlier.bytes;
    earlier.addAll(segment.changes);
    this.bytes += earlier.bytes;
  }

  /**
   * Adds changes of the commit that is being announced. A change that concerns no monitor with an open cursor may be
   * left out: to each of them, the row is then as absent after the change as before it.
   */
  add(table: Table, changes: Iterable<Change>): void {
    const last = this.#segments.at(-1)?.changes;
    // The monitors that were owed the changes may all have been dropped while the commit was sent to others.
    if (!last) return;
    this.bytes -= last.bytes;
    for (const change of changes) {
      retainChange(change);
      last.add(table, change);
    }
    this.bytes += last.bytes;
    this.#version++;
  }

  /** Returns the merged changes that a cursor is owed, among others that concern only other monitors. */
  collect({ segment }: Cursor<M>): TableChanges[] {
    if (segment.collected?.version === this.#version) return segment.collected.changes;
    const owed = this.#segments.slice(this.#segments.indexOf(segment)).filter(({ changes }) => !changes.isEmpty);
    const merged = owed.length === 1 ? owed[0].changes : new ChangeSet();
    if (owed.length > 1) for (const { changes } of owed) merged.addAll(changes);
    segment.collected = { version: this.#version, changes: merged.toLists() };
    return segment.collected.changes;
  }

  /**
   * Discards all changes, and leaves the cursors open. Call this when the rows' store has been replaced: merging two
   * segments may read chunks, and those have gone with the store.
   */
  clear(): void {
    for (const segment of this.#segments) {
      segment.changes = new ChangeSet(true);
      segment.collected = undefined;
    }
    this.bytes = 0;
  }

  /** Closes the cursors that are furthest behind, and returns their monitors, which can no longer be kept right. */
  dropOldest(): M[] {
    const cursors = [...(this.#segments[0]?.cursors ?? [])];
    for (const cursor of cursors) this.close(cursor);
    return cursors.map(({ monitor }) => monitor);
  }
}
