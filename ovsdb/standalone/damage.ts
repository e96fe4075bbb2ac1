// Tells what a crash or a power cut leaves in a database's file from other damage. After the first two, a database may
// start from the records before the bad one. After other damage, that could lose commits that were durable.

import { find, hasTextAt, nextHeader, readHeader, type Source, type Span } from './file-format.js';

/** Matches the comment of a dump by this package, `ovsdb-server` or `ovsdb-tool`. */
const DUMP_COMMENT = /^"_comment":"(compacted"|compacting database|(compacted|converted) by ovsdb-tool)/;
/** The start of a header whose length has leading zeros, which only a dump and the schema before it have. */
const PADDED_HEADER = 'OVSDB JSON 0';
/** How the JSON of a file's first commit starts. The space tells it from a dump by Open vSwitch, which has none. */
const COMMIT_START = '{ ';
/** A disk writes whole sectors, so the zeros that stand for an unwritten one end at a multiple of this size. */
const SECTOR_BYTES = 512;
/** This many zeros in a row are taken for unwritten data wherever they end. */
const LONG_RUN = 64;

/**
 * Why a record is bad:
 * - `tear`: it is the last, and a crash may have come while it was being written.
 * - `hole`: it has zeros in place of data that had not reached the disk when the power failed, though later data had.
 * - `damage`: anything else.
 */
export type Cause = 'tear' | 'hole' | 'damage';

/** Marks the JSON of a commit that may be the first record after the schema, so that it cannot be taken for a dump. */
export const markAsCommit = (json: string): string => COMMIT_START + json.slice(1);

/**
 * Whether a run of zeros starts in the span that is long, or that ends with a sector or with the file. The run may go
 * on beyond the span. No good record has a zero.
 */
function hasHole(source: Source, { start, end }: Span): boolean {
  for (let at = find(source, { start, end }, '\0'); at >= 0; ) {
    const length = source.read(at, LONG_RUN).findIndex((byte) => byte !== 0);
    if (length < 0 || (at + length) % SECTOR_BYTES === 0) return true;
    at = find(source, { start: at + length, end }, '\0');
  }
  return false;
}

/**
 * Whether the bad record in `span`, which is the first after the schema, may be a dump of all the rows. Any one of a
 * dump's marks is enough, since the damage may have wiped the others.
 */
function mayBeDump(source: Source, span: Span): boolean {
  if (hasTextAt(source, span.start, PADDED_HEADER) || find(source, span, '"_comment":"', DUMP_COMMENT) >= 0)
    return true;
  const header = readHeader(source, span.start);
  if (!header) return hasTextAt(source, 0, PADDED_HEADER);
  // Open vSwitch's dumps have only their comment, which may be anywhere, and so may have been where the zeros are.
  const opening = source.read(header.start, COMMIT_START.length).toString('latin1').split('\0')[0];
  return !COMMIT_START.startsWith(opening) && hasHole(source, span);
}

/**
 * Judges the record at `offset`, whose header, length or checksum is wrong. `isFirst` says that it follows the schema.
 * A dump is never torn and has no hole, because it is synced before its file is renamed into place.
 */
export function causeOf(source: Source, offset: number, isFirst: boolean): Cause {
  const end = nextHeader(source, offset);
  if (isFirst && mayBeDump(source, { start: offset, end })) return 'damage';
  const declaredEnd = Math.min(readHeader(source, offset)?.end ?? end, end);
  if (end === source.size) return 'tear';
  return hasHole(source, { start: offset, end: declaredEnd }) ? 'hole' : 'damage';
}
