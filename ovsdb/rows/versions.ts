// Multi-version records, which let a shared map be read as it was at an earlier time.
//
// Each write has a sequence number, higher than any before it. A record, which is a value in such a map, is that number
// followed by the contents. The record that a write replaces is kept in the undo log, under the write's sequence
// number. A reader at sequence number N follows these undo records until it reaches a record that is no newer than N.
//
// Removing a key writes a removal record (a tombstone), which stays until no reader is older than the removal. So a
// scan of the map meets every key that existed at the scan's sequence number.

import type { SharedMap } from '../../bindings/entrypoints/api.js';
import { OvsdbError } from '../values/error.js';
import { UUID_LENGTH } from '../values/uuid.js';

export type Records = SharedMap<string, string>;
export type UndoLog = SharedMap<number, string>;

/**
 * The number of digits in a record's sequence number. Each digit holds six bits, which at a million writes a second
 * lasts over four years in one heap.
 */
export const SEQNO_LENGTH = 8;
/** The number of digits in the Bloom filter that a row's record has before its cells. See bloom-filter.ts. */
export const BLOOM_FILTER_LENGTH = 16;
/** Where the cells start in a row's record. */
export const CELLS_OFFSET = SEQNO_LENGTH + BLOOM_FILTER_LENGTH;
/** The byte between two cells. */
export const NEWLINE = 0x0a;
/** The character code of the digit zero. The 64 digits are consecutive ASCII characters, one byte each in the heap. */
export const DIGIT = 0x30;
/** JavaScript's shifts work on 32 bits, so a sequence number is formatted as two halves of 24 bits. */
const HALF = 2 ** 24;

export function formatSeqno(seqno: number): string {
  const high = Math.floor(seqno / HALF);
  const low = seqno - high * HALF;
  return String.fromCharCode(
    DIGIT + (high >> 18),
    DIGIT + ((high >> 12) & 63),
    DIGIT + ((high >> 6) & 63),
    DIGIT + (high & 63),
    DIGIT + (low >> 18),
    DIGIT + ((low >> 12) & 63),
    DIGIT + ((low >> 6) & 63),
    DIGIT + (low & 63),
  );
}

export function seqnoOf(record: string): number {
  let seqno = 0;
  for (let at = 0; at < SEQNO_LENGTH; at++) seqno = seqno * 64 + (record.charCodeAt(at) - DIGIT);
  return seqno;
}

/**
 * A write that replaces a record has an odd sequence number, and a write of a new key has an even one. So a reader can
 * tell a key that did not exist yet from a key whose undo record has gone.
 */
export const hasUndoRecord = (seqno: number): boolean => seqno % 2 === 1;

/**
 * The sequence number for the write that follows `last`. A number of the wrong parity is skipped, because readers tell
 * from the parity alone whether a write has an undo record: see `hasUndoRecord`.
 */
export function seqnoForWrite(last: number, replacesRecord: boolean): number {
  const next = last + 1;
  return hasUndoRecord(next) === replacesRecord ? next : next + 1;
}

/**
 * Makes a removal record. It includes the start of the key, which for a row is the whole UUID, because a scan sees only
 * records and may have to look the key up again: see `recordAt`.
 */
export const formatRemoval = (seqno: number, key: string): string =>
  `${formatSeqno(seqno)}\0${key.slice(0, UUID_LENGTH)}`;

export const isRemoval = (record: string): boolean => record.charCodeAt(SEQNO_LENGTH) === 0;

/** A record's contents, or the empty string if there is no record or it is a removal. */
export const contentsOf = (record: string | undefined): string =>
  record === undefined || isRemoval(record) ? '' : record.slice(SEQNO_LENGTH);

/** The UUID in a row's record, or in the record of its removal. */
export function uuidIn(record: string): string {
  const start = SEQNO_LENGTH + (isRemoval(record) ? 1 : BLOOM_FILTER_LENGTH);
  return record.slice(start, start + UUID_LENGTH);
}

/**
 * Returns the record that a key had at `seqno`, or `undefined` if the key was absent or removed then. `latest` is the
 * key's record as just read from `records`. `key` may be omitted for a row, whose record contains its UUID. The caller
 * must check the purge horizon afterwards.
 */
export function recordAt(
  seqno: number,
  latest: string | undefined,
  records: Records,
  undoLog: UndoLog,
  key?: string,
): string | undefined {
  let top = latest;
  for (let record = latest; record !== undefined; ) {
    const written = seqnoOf(record);
    if (written <= seqno) return isRemoval(record) ? undefined : record;
    if (!hasUndoRecord(written)) return undefined;
    record = undoLog.get(written);
    if (record !== undefined) continue;
    // Undoing a write restores the old record and then deletes the undo record, so the key may have changed.
    record = records.get(key ?? uuidIn(top as string));
    // If the key is unchanged, the undo record has been purged, which the caller's check will detect.
    if (record === top) return undefined;
    top = record;
  }
  return undefined;
}

/** The error for a read that needs records which have been purged. */
export const outlastedError = (databaseName: string): OvsdbError =>
  new OvsdbError(
    'resources exhausted',
    `A read of ${databaseName} has outlasted the old rows that the heap could keep for it, or the database.`,
  );

/** Writes records to a store. `History` does so with undo records, and the loader without. */
export interface Writer {
  /**
   * Sets the key's contents, or removes the key if `contents` is empty. A caller that has just read the key's record
   * can pass it as `latest`, or `null` if there is none, to save reading it again.
   */
  write(records: Records, key: string, contents: string, latest?: string | null): void;
  /** Reserves a sequence number that nothing else will use, to serve as an id. */
  nextSeqno(): number;
}
