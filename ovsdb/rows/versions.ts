// Shared maps that can be read as they were. Each write has a sequence number, higher than any before it, which starts
// its record. The record that it replaced lies under that sequence number in the undo log, so a reader at
// sequence number N undoes what is newer. A removal leaves a record until no reader is older, so a scan meets every key
// that it should.

import type { SharedMap } from '../../bindings/entrypoints/api.js';
import { UUID_LENGTH } from '../values/uuid.js';

export type Records = SharedMap<string, string>;
export type UndoLog = SharedMap<number, string>;

/** Six bits a character: at a million writes a second, that lasts four years in one process. */
export const SEQNO_LENGTH = 8;
/** What a row has between its sequence number and its cells. See bloom-filter.ts. */
export const BLOOM_FILTER_LENGTH = 16;
export const DIGIT = 0x30;
const HALF = 2 ** 24;

export function formatSeqno(seqno: number): string {
  const [high, low] = [Math.floor(seqno / HALF), seqno % HALF];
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

/** A write that replaces a record has an odd sequence number. */
export const hasUndoRecord = (seqno: number): boolean => seqno % 2 === 1;

/**
 * The sequence number for the write that follows `last`. A number of the wrong parity is skipped, because readers tell
 * from the parity alone whether a write has an undo record: see `hasUndoRecord`.
 */
export function seqnoForWrite(last: number, replacesRecord: boolean): number {
  const next = last + 1;
  return hasUndoRecord(next) === replacesRecord ? next : next + 1;
}

/** The record of a removal. Like a row's, it has the row's UUID, for a scan that has to look again. */
export const formatRemoval = (seqno: number, key: string): string =>
  `${formatSeqno(seqno)}\0${key.slice(0, UUID_LENGTH)}`;

export const isRemoval = (record: string): boolean => record.charCodeAt(SEQNO_LENGTH) === 0;

function uuidIn(record: string): string {
  const start = SEQNO_LENGTH + (isRemoval(record) ? 1 : BLOOM_FILTER_LENGTH);
  return record.slice(start, start + UUID_LENGTH);
}

/**
 * The record that was in the place of `latest` at that sequence number, unless that was a removal. A row's needs no
 * `key`. Undoing a write restores its record and then drops its undo record, so a reader that misses the undo record
 * looks again.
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
    record = records.get(key ?? uuidIn(top as string));
    // Then the undo record has been discarded, and the purge horizon says so.
    if (record === top) return undefined;
    top = record;
  }
  return undefined;
}

/** The way in which records get into a store. */
export interface Writer {
  /** Empty contents remove the key. */
  write(records: Records, key: string, contents: string): void;
  /** A number that has not been used, and never will be again. */
  nextSeqno(): number;
}
