// The keys and values that a database stores in etcd, and builders for requests on them. docs/ovsdb-cluster.md
// describes the stored format.

import { OvsdbError } from '../values/error.js';
import type { Comparison, Operation, Range, TxnResponse } from './etcd/messages.js';

/** The version of the stored format. Raise it when older servers could misread what is stored. */
export const FORMAT = 1;
/** A larger value is stored in parts of this size, which is a third of etcd's default limit for a request. */
export const PART_BYTES = 2 ** 19;

/** A place in the log: an entry's number, and the id of that entry's last commit. */
export interface Position {
  readonly index: number;
  readonly id: string;
}

/**
 * Describes a copy of all the rows at a position. The copy is a line with the schema and then one record, compressed
 * with gzip and stored in parts.
 */
export interface Image extends Position {
  /** A UUID, which keeps apart the parts of two images of the same position. */
  readonly name: string;
  readonly parts: number;
  /** The size of the record before compression. */
  readonly bytes: number;
}

/** An entry's first line. Its commits follow, each a line with its id, a space and its record. */
export interface EntryHeader {
  readonly id: string;
  /** The id of the preceding entry. */
  readonly previous: string;
  /** The id of the server that appended the entry. */
  readonly sid: string;
  /** Set if the commits are stored apart from the entry, in this many parts. */
  readonly parts?: number;
  /** Set if the entry has no commits, because an image replaces all the rows, as in a conversion. */
  readonly isImage?: boolean;
}

/** Pads an index with zeros, so that etcd's order of keys is the order of the indexes. */
const digits = (number: number): string => String(number).padStart(16, '0');

export const formatPosition = ({ index, id }: Position): string => `${index} ${id}`;

export function parsePosition(value: Buffer): Position {
  const [index, id] = value.toString().split(' ');
  return { index: Number(index), id };
}

/**
 * Returns the cluster's id from the value of the `cluster` key. Throws if the format is unknown, with `where` naming
 * the database in the message.
 */
export function parseCluster(value: Buffer, where: string): string {
  const { format, cid } = JSON.parse(value.toString());
  if (format === FORMAT) return cid;
  throw new OvsdbError(
    'not supported',
    `${where} is stored in format ${format}, and this version knows only ${FORMAT}. Upgrade it.`,
  );
}

/** The names of one database's keys. Those that end in a slash are prefixes. */
export class Keys {
  readonly prefix: string;
  readonly cluster: string;
  readonly head: string;
  /** The prefix of the keys that servers watch. */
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

  /**
   * The key whose deletion keeps a server's unanswered appends from taking effect. It is cleared away like a receipt.
   */
  fence(sid: string): string {
    return `${this.receipts}${sid}/fence`;
  }

  /**
   * The prefix of an entry's or an image's parts. Without `name`, it is a bound for a range of such prefixes. The index
   * comes first, so that deleting one range clears all older parts, including those of abandoned uploads.
   */
  parts(kind: 'entry' | 'image', index: number, name?: string): string {
    return `${this.prefix}${kind}-parts/${digits(index)}${name ? `/${name}/` : ''}`;
  }
}

export const partKey = (prefix: string, number: number): string => prefix + String(number).padStart(8, '0');

export const between = (key: string, end: string): Range => ({ key, end });
/** The range of all keys with the prefix, which must end in a slash. "0" is the character that follows the slash. */
export const under = (prefix: string): Range => between(prefix, `${prefix.slice(0, -1)}0`);

export const get = (key: string): Operation => ({ get: { key } });
export const put = (key: string, value: string | Buffer, lease?: number): Operation => ({ put: { key, value, lease } });
export const remove = (range: Range | string): Operation => ({
  remove: typeof range === 'string' ? { key: range } : range,
});

export const hasValue = (key: string, value: string | Buffer): Comparison => ({ key, value });
export const isAbsent = (key: string): Comparison => ({ key, createdAt: 0 });

/** For each operation of a transaction, the first value that it has read, if any. For reads of single keys. */
export const valuesOf = ({ found }: Pick<TxnResponse, 'found'>): (Buffer | undefined)[] =>
  found.map(([first]) => first?.value);
