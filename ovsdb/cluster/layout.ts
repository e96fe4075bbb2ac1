// What a database stores in etcd. docs/ovsdb-cluster.md describes it.

import type { ICompare, IKeyValue, IRequestOp, ITxnResponse } from 'etcd3';
import { OvsdbError } from '../values/error.js';

/** Raise it when older servers could misread what is stored. */
export const FORMAT = 1;
/** A third of etcd's default limit for a request. */
export const PART_BYTES = 2 ** 19;

/** A place in the log: an entry's number, and the id of its last commit. */
export interface Position {
  readonly index: number;
  readonly id: string;
}

/** All rows at a position, as a schema's line and a record, in gzip and in parts. */
export interface Image extends Position {
  readonly name: string;
  readonly parts: number;
  /** Before compression. */
  readonly bytes: number;
}

/** An entry's first line. Its commits follow, each a line with its id, a space and its record. */
export interface EntryHeader {
  readonly id: string;
  readonly previous: string;
  readonly sid: string;
  /** Set if the commits are in so many parts instead. */
  readonly parts?: number;
  /** Set if there are no commits, because the image replaces all. */
  readonly isImage?: boolean;
}

export interface Range {
  key: Buffer;
  range_end: Buffer;
}

const digits = (number: number): string => String(number).padStart(16, '0');

export const formatPosition = ({ index, id }: Position): string => `${index} ${id}`;

export function parsePosition(value: Buffer): Position {
  const [index, id] = value.toString().split(' ');
  return { index: Number(index), id };
}

export function parseCluster(value: Buffer, where: string): string {
  const { format, cid } = JSON.parse(value.toString());
  if (format === FORMAT) return cid;
  throw new OvsdbError(
    'not supported',
    `${where} is stored in format ${format}, and this version knows only ${FORMAT}. Upgrade it.`,
  );
}

export class Keys {
  readonly prefix: string;
  readonly cluster: string;
  readonly head: string;
  /** Servers watch all that starts with this. */
  readonly live: string;
  readonly log: string;
  readonly image: string;
  readonly leader: string;
  readonly priority: string;
  readonly servers: string;
  readonly receipts: string;

  constructor(name: string) {
    const prefix = `/ovsdb/${name}/`;
    this.prefix = prefix;
    this.cluster = `${prefix}cluster`;
    this.head = `${prefix}head`;
    this.live = `${prefix}live/`;
    this.log = `${prefix}live/log/`;
    this.image = `${prefix}live/image`;
    this.leader = `${prefix}live/leader`;
    this.priority = `${prefix}live/turn`;
    this.servers = `${prefix}servers/`;
    this.receipts = `${prefix}receipts/`;
  }

  entry(index: number): string {
    return this.log + digits(index);
  }

  /** Parts lie under their position's number, so that one deletion clears all that are older, abandoned ones too. */
  parts(kind: 'entry' | 'image', index: number, name?: string): string {
    return `${this.prefix}${kind}-parts/${digits(index)}${name ? `/${name}/` : ''}`;
  }
}

export const partKey = (prefix: string, number: number): string => prefix + String(number).padStart(8, '0');

export const between = (from: string, upTo: string): Range => ({
  key: Buffer.from(from),
  range_end: Buffer.from(upTo),
});
/** The prefix ends in a slash, and "0" follows that. */
export const under = (prefix: string): Range => between(prefix, `${prefix.slice(0, -1)}0`);

export const get = (key: string): IRequestOp => ({ request_range: { key: Buffer.from(key) } });
export const put = (key: string, value: string | Buffer, lease?: string): IRequestOp => ({
  request_put: { key: Buffer.from(key), value: typeof value === 'string' ? Buffer.from(value) : value, lease },
});
export const remove = (range: Range | string): IRequestOp => ({
  request_delete_range: typeof range === 'string' ? { key: Buffer.from(range) } : range,
});

export const hasValue = (key: string, value: string | Buffer): ICompare => ({
  key: Buffer.from(key),
  target: 'Value',
  result: 'Equal',
  value: Buffer.from(value),
});
export const isAbsent = (key: string): ICompare => ({
  key: Buffer.from(key),
  target: 'Create',
  result: 'Equal',
  create_revision: 0,
});

/** What each read of a transaction has found. */
export const foundBy = ({ responses }: ITxnResponse): IKeyValue[][] =>
  responses.map(({ response_range }) => response_range?.kvs ?? []);
/** The same, for reads of single keys. */
export const valuesOf = (response: ITxnResponse): (Buffer | undefined)[] =>
  foundBy(response).map((found) => found[0]?.value);
