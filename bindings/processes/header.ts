// The layout of a heap's file. It starts with a header: a line that says what the file is, and a line of JSON. The
// heap's memory follows, from `MEMORY_OFFSET`. The file ends with the end mark, which repeats the heap's id.
//
// Releases with other layouts read the first line, `layout` and `keep`, so those must stay as they are.

import { fstatSync, readSync, writeSync } from 'node:fs';

const FIRST_LINE = 'shared-cuckoo heap\n';
/** The header fits in one page, so a process that is killed while writing it has written all of it or none. */
const HEADER_BYTES = 4096;
/** Where the heap's memory starts in the file. `mmap` needs a multiple of the page size, whatever that is. */
export const MEMORY_OFFSET = 65_536;

export interface Header {
  layout: number;
  /** False until the heap has been formatted. */
  isReady: boolean;
  /** A random id, which tells this heap from earlier heaps of the same name. */
  id: string;
  keep: boolean;
  maxBytes: number;
  maxThreads: number;
  /** Milliseconds, as text because JSON has no infinity. */
  lockTimeout: string;
  /** Whether the checked build of the core made the heap. The checked and release builds lay tables out differently. */
  isChecked: boolean;
  fileBytes: number;
  /**
   * Shows whether the file has been copied or has outlasted a reboot; see `originOf` in create.ts. Such a file may mix
   * pages from different moments, and so cannot be used.
   */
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

/** Writes ASCII text at a position. It passes bytes, since Deno ignores the position that comes with a string. */
function writeAt(fd: number, position: number, text: string): void {
  writeSync(fd, Buffer.from(text), 0, text.length, position);
}

export function writeHeader(fd: number, header: Header): void {
  writeAt(fd, 0, `${FIRST_LINE}${JSON.stringify(header)}`.padEnd(HEADER_BYTES - 1).concat('\n'));
}

/**
 * Returns the header's fields, unchecked. Returns 'foreign' if the file is not a heap's, and no fields if the file is
 * empty or its JSON is damaged.
 */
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

/** Whether the header has all its fields and says that the heap is ready. */
export function isComplete(header: Partial<Header>): header is Header {
  const hasTypes = Object.entries(TYPES).every(([name, type]) => typeof header[name as keyof Header] === type);
  // The id becomes part of the pipes' file names, so it must not hold a slash or a dot.
  return hasTypes && header.isReady === true && /^\w+$/.test(header.id as string);
}

const END_MARK_BYTES = 32;

export const fileBytesFor = ({ buffer }: WebAssembly.Memory): number =>
  MEMORY_OFFSET + buffer.byteLength + END_MARK_BYTES;

export function writeEndMark(fd: number, { id, fileBytes }: Header): void {
  writeAt(fd, fileBytes - END_MARK_BYTES, id.padEnd(END_MARK_BYTES));
}

/** Whether the file has its full size and its end mark. The mark exposes a file that was cut off and then extended. */
export function isWhole(fd: number, { id, fileBytes }: Header): boolean {
  if (fstatSync(fd).size !== fileBytes) return false;
  const mark = Buffer.alloc(END_MARK_BYTES);
  readSync(fd, mark, 0, END_MARK_BYTES, fileBytes - END_MARK_BYTES);
  return mark.toString('latin1') === id.padEnd(END_MARK_BYTES);
}
