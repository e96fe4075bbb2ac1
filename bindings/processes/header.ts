// The start of a heap's file: a line that says what the file is, and a line of JSON. The heap's memory follows, from
// `MEMORY_OFFSET`, and after it the heap's id again.
// Releases with other layouts read the first line, `layout` and `keep`, so those must stay as they are.

import { fstatSync, readSync, writeSync } from 'node:fs';

const FIRST_LINE = 'shared-cuckoo heap\n';
/** One page, so that a kill leaves a write of it whole or undone. */
const HEADER_BYTES = 4096;
/** A multiple of every page size. */
export const MEMORY_OFFSET = 65_536;

export interface Header {
  layout: number;
  /** False until the heap has been formatted. */
  isReady: boolean;
  /** Tells this heap from earlier ones of its name. */
  id: string;
  keep: boolean;
  maxBytes: number;
  maxThreads: number;
  /** As text, since JSON has no infinity. */
  lockTimeout: string;
  /** The two builds of the core lay tables out differently. */
  isChecked: boolean;
  fileBytes: number;
  /** A copy of the file, and one on a disk after a reboot, need not have the contents of any one moment. */
  origin: string;
}

const TYPES: Record<keyof Header, string> = {
  layout: 'number',
  isReady: 'boolean',
  id: 'string',
  keep: 'boolean',
  maxBytes: 'number',
  maxThreads: 'number',
  lockTimeout: 'string',
  isChecked: 'boolean',
  fileBytes: 'number',
  origin: 'string',
};

/** As bytes, since Deno ignores the position that comes with a string. */
function writeAt(fd: number, position: number, text: string): void {
  writeSync(fd, Buffer.from(text), 0, text.length, position);
}

export function writeHeader(fd: number, header: Header): void {
  writeAt(fd, 0, `${FIRST_LINE}${JSON.stringify(header)}`.padEnd(HEADER_BYTES - 1).concat('\n'));
}

/** `foreign` if the file is not a heap's. Of an empty or a damaged one's, nothing is known. */
export function readHeader(fd: number): Partial<Header> | 'foreign' {
  const bytes = Buffer.alloc(HEADER_BYTES);
  const text = bytes.toString('utf8', 0, readSync(fd, bytes, 0, HEADER_BYTES, 0));
  if (!FIRST_LINE.startsWith(text.slice(0, FIRST_LINE.length))) return 'foreign';
  try {
    return Object(JSON.parse(text.slice(FIRST_LINE.length)));
  } catch (error) {
    if (error instanceof SyntaxError) return {};
    throw error;
  }
}

export function isComplete(header: Partial<Header>): header is Header {
  const hasTypes = Object.entries(TYPES).every(([name, type]) => typeof header[name as keyof Header] === type);
  // The id goes into the names of files.
  return hasTypes && header.isReady === true && /^\w+$/.test(header.id as string);
}

const END_MARK_BYTES = 32;

export const fileBytesFor = ({ buffer }: WebAssembly.Memory): number =>
  MEMORY_OFFSET + buffer.byteLength + END_MARK_BYTES;

export function writeEndMark(fd: number, { id, fileBytes }: Header): void {
  writeAt(fd, fileBytes - END_MARK_BYTES, id.padEnd(END_MARK_BYTES));
}

/** False for a file that has been cut off, even if it has been extended again since. */
export function isWhole(fd: number, { id, fileBytes }: Header): boolean {
  if (fstatSync(fd).size !== fileBytes) return false;
  const mark = Buffer.alloc(END_MARK_BYTES);
  readSync(fd, mark, 0, END_MARK_BYTES, fileBytes - END_MARK_BYTES);
  return mark.toString('latin1') === id.padEnd(END_MARK_BYTES);
}
