// A secondary index, in which any number of rows may have the same key.
//
// A key's UUIDs are kept in a doubly linked list of small pages, so adding or removing a row costs the same however
// many rows share the key, and a search that wants a few of them reads only a few. The list is a ring through page 0,
// which exists for as long as the key has a row. The index's map has two kinds of record:
//
// - "PAGE KEY" has "PREVIOUS NEXT UUIDS": the numbers of the page's neighbours, and its UUIDs, concatenated.
// - "@UUID" has the number of the row's page, unless that is 0. So a key with few rows needs only one record.

import { UUID_LENGTH } from '../values/uuid.js';
import { contentsOf, type Records, type Writer } from './versions.js';

/** The most UUIDs in a page. */
const PAGE_ROWS = 16;
const FIRST = 0;

interface Page {
  previous: number;
  next: number;
  uuids: string;
}

function parsePage(contents: string): Page {
  const first = contents.indexOf(' ');
  const second = contents.indexOf(' ', first + 1);
  return {
    previous: Number(contents.slice(0, first)),
    next: Number(contents.slice(first + 1, second)),
    uuids: contents.slice(second + 1),
  };
}

/** Returns concatenated UUIDs without the one given. */
export function withoutUuid(uuids: string, uuid: string): string {
  let at = 0;
  while (at < uuids.length && !uuids.startsWith(uuid, at)) at += UUID_LENGTH;
  return uuids.slice(0, at) + uuids.slice(at + UUID_LENGTH);
}

/** Yields the concatenated UUIDs of each of a key's pages, oldest first. `read` gives a record's contents. */
export function* pagesOf(key: string, read: (name: string) => string | undefined): Generator<string> {
  let number = FIRST;
  do {
    const contents = read(`${number} ${key}`);
    if (contents === undefined) return;
    const { next, uuids } = parsePage(contents);
    yield uuids;
    number = next;
  } while (number !== FIRST);
}

/** Changes the rows that one key has in a secondary index. */
export class PageList {
  readonly #records: Records;
  readonly #writer: Writer;
  readonly #key: string;

  constructor(records: Records, writer: Writer, key: string) {
    this.#records = records;
    this.#writer = writer;
    this.#key = key;
  }

  /** A page that does not exist is given as an empty first page. */
  #read(number: number): Page {
    return parsePage(contentsOf(this.#records.get(`${number} ${this.#key}`)) || `${FIRST} ${FIRST} `);
  }

  /** Stores a page. An empty one is removed, unless it is the first and has neighbours. */
  #write(number: number, { previous, next, uuids }: Page): void {
    const isNeeded = uuids !== '' || (number === FIRST && next !== FIRST);
    this.#writer.write(this.#records, `${number} ${this.#key}`, isNeeded ? `${previous} ${next} ${uuids}` : '');
  }

  add(uuid: string): void {
    const first = this.#read(FIRST);
    let number = first.previous;
    const last = number === FIRST ? first : this.#read(number);
    if (last.uuids.length < PAGE_ROWS * UUID_LENGTH) {
      last.uuids += uuid;
      this.#write(number, last);
    } else {
      // The numbers rise along the list, so the one after the last page's is free.
      const previous = number++;
      last.next = first.previous = number;
      this.#write(number, { previous, next: FIRST, uuids: uuid });
      this.#write(previous, last);
      if (last !== first) this.#write(FIRST, first);
    }
    if (number !== FIRST) this.#writer.write(this.#records, `@${uuid}`, String(number));
  }

  remove(uuid: string): void {
    const number = Number(contentsOf(this.#records.get(`@${uuid}`)));
    const page = this.#read(number);
    page.uuids = withoutUuid(page.uuids, uuid);
    this.#write(number, page);
    if (number === FIRST) return;
    this.#writer.write(this.#records, `@${uuid}`, '');
    if (page.uuids !== '') return;
    const { previous, next } = page;
    const before = this.#read(previous);
    const after = next === previous ? before : this.#read(next);
    before.next = next;
    after.previous = previous;
    this.#write(previous, before);
    if (after !== before) this.#write(next, after);
  }
}
