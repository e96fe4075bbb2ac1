// Splitting a stream that has no delimiters into its JSON objects. The scan only tracks strings and brackets, and
// parses an object once it is whole, or a long one in pieces as it arrives. It can work on bytes, since no byte of a
// multi-byte UTF-8 character looks like a quote or a bracket.

import { Assembler } from './assembler.js';

/** The peer has broken the protocol or one of its limits, and the connection cannot be used any more. */
export class ProtocolError extends Error {
  override readonly name = 'ProtocolError';
}

const [QUOTE, BACKSLASH, COMMA, COLON, MINUS] = [0x22, 0x5c, 0x2c, 0x3a, 0x2d];
const [OPEN_BRACE, CLOSE_BRACE, OPEN_BRACKET, CLOSE_BRACKET] = [0x7b, 0x7d, 0x5b, 0x5d];
const WHITE_SPACE = [0x20, 0x09, 0x0a, 0x0d];
const NOTHING = new Uint8Array(0);
const decoder = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });

/** A message is parsed in pieces of about this size. */
const PIECE_BYTES = 2 ** 16;
/** V8 hashes a longer name by its length alone, so that parsing many of them would take quadratic time. */
const MAX_NAME_BYTES = 16_000;
/**
 * Upper estimates of the memory that the parts of a message take once parsed. Strings are often copied
 * once more. A number with a negative exponent may be written back with hundreds of digits: see escaping.ts.
 */
const [BYTE_COST, CONTAINER_COST, ELEMENT_COST, MEMBER_COST, EXPONENT_COST] = [3, 64, 16, 96, 2048];

/**
 * The states of the scan, which carry over from one chunk to the next:
 *
 *   Between messages   `#depth` is 0. White space is skipped, `{` starts a message, and any other byte is an error.
 *   In a message       `#depth` counts the open brackets. A quote starts a string. At depth 0 the message is yielded.
 *   In a string        `#inString`. Brackets do not count. A quote ends the string, and a backslash starts an escape.
 *   After a backslash  `#escaped`. The next byte is part of the string, whatever it is.
 */
export class Framer {
  /** The size in bytes of the message that was yielded last. */
  lastBytes = 0;
  /** The `cost` that this message had at its end. */
  lastCost = 0;
  readonly #parse: (text: string) => unknown;
  readonly #maxBytes: number;
  readonly #maxDepth: number;
  readonly #pieceBytes: number;
  /**
   * The bytes of an unfinished message that have not been parsed. They are copied into one buffer, because in a list of
   * chunks, a peer that sent single bytes would cost about a hundred bytes of memory for each.
   */
  #held = NOTHING;
  #heldBytes = 0;
  /** The part of the unfinished message that has been parsed, and its size. */
  #assembler: Assembler | undefined;
  #parsedBytes = 0;
  /** The cost of the unfinished message's arrays, objects, elements and members. */
  #structureCost = 0;
  /** The bytes of white space since the last message, which have the same limit as a message. */
  #blanks = 0;
  #depth = 0;
  #inString = false;
  #escaped = false;
  /** The bytes so far of the string that was begun last. */
  #stringBytes = 0;

  constructor(
    maxBytes: number,
    maxDepth: number,
    parse: (text: string) => unknown = JSON.parse,
    pieceBytes = PIECE_BYTES,
  ) {
    this.#parse = parse;
    this.#maxBytes = maxBytes;
    this.#maxDepth = maxDepth;
    this.#pieceBytes = pieceBytes;
  }

  get isMidMessage(): boolean {
    return this.#depth > 0;
  }

  /** An upper estimate of the bytes of memory that the unfinished message takes, or will take once it is parsed. */
  get cost(): number {
    return this.#structureCost + BYTE_COST * (this.#parsedBytes + this.#heldBytes);
  }

  /** Yields the messages that this chunk completes. After a `ProtocolError`, the framer must not be used again. */
  *push(chunk: Uint8Array): Generator<Record<string, unknown>> {
    for (let start = this.#skipBlanks(chunk, 0); start < chunk.length; ) {
      const end = this.#scan(chunk, start);
      if (end < 0) return this.#hold(chunk.subarray(start));
      const message = this.#parsePiece(chunk.subarray(start, end));
      if (message) yield message;
      start = this.#skipBlanks(chunk, end);
    }
  }

  /** Between messages, returns the index at which the next one starts, or the chunk's length. */
  #skipBlanks(chunk: Uint8Array, start: number): number {
    let at = start;
    for (; this.#depth === 0 && at < chunk.length && chunk[at] !== OPEN_BRACE; at++) {
      if (!WHITE_SPACE.includes(chunk[at])) throw new ProtocolError('a message must be a JSON object');
      if (++this.#blanks > this.#maxBytes) throw new ProtocolError('too much white space');
    }
    return at;
  }

  /** Returns the index after the end of the message, or after a comma that ends a piece of it, or else -1. */
  #scan(chunk: Uint8Array, start: number): number {
    const { length } = chunk;
    const pieceEnd = start + this.#pieceBytes - this.#heldBytes;
    for (let at = this.#inString ? this.#skipString(chunk, start) : start; at < length; ) {
      const byte = chunk[at++];
      if (byte === QUOTE) {
        this.#stringBytes = 0;
        at = this.#skipString(chunk, at);
      } else if (byte === COMMA) {
        this.#structureCost += ELEMENT_COST;
        if (at > pieceEnd) return at;
      } else if (byte === COLON) {
        this.#structureCost += MEMBER_COST;
        if (this.#stringBytes > MAX_NAME_BYTES)
          throw new ProtocolError(`a member's name may have ${MAX_NAME_BYTES} bytes`);
      } else if (byte === OPEN_BRACE || byte === OPEN_BRACKET) {
        this.#structureCost += CONTAINER_COST;
        if (++this.#depth > this.#maxDepth) throw new ProtocolError(`a message may nest ${this.#maxDepth} deep`);
      } else if (byte === CLOSE_BRACE || byte === CLOSE_BRACKET) {
        if (--this.#depth === 0) return at;
      } else if (byte === MINUS && (at === 1 || (chunk[at - 2] | 0x20) === 0x65)) {
        // The sign follows an `e` or an `E`, or may do so in the chunk before.
        this.#structureCost += EXPONENT_COST;
      }
    }
    return -1;
  }

  /** Returns the index after the closing quote of the string that goes on at `start`, or the chunk's length. */
  #skipString(chunk: Uint8Array, start: number): number {
    const { length } = chunk;
    let at = this.#escaped ? start + 1 : start;
    for (; at < length && chunk[at] !== QUOTE; at++) if (chunk[at] === BACKSLASH) at++;
    this.#stringBytes += Math.min(at, length) - start;
    this.#escaped = at > length;
    this.#inString = at >= length;
    return Math.min(at + 1, length);
  }

  #checkSize(more: number): void {
    if (this.#parsedBytes + this.#heldBytes + more <= this.#maxBytes) return;
    throw new ProtocolError(`a message may have ${this.#maxBytes} bytes`);
  }

  #hold(bytes: Uint8Array): void {
    this.#checkSize(bytes.length);
    const needed = this.#heldBytes + bytes.length;
    if (needed > this.#held.length) {
      const larger = new Uint8Array(Math.min(this.#maxBytes, Math.max(needed, 2 * this.#held.length)));
      larger.set(this.#held);
      this.#held = larger;
    }
    this.#held.set(bytes, this.#heldBytes);
    this.#heldBytes = needed;
  }

  /** Parses the held bytes and then `end`. Returns the message if they are the end of it. */
  #parsePiece(end: Uint8Array): Record<string, unknown> | undefined {
    if (this.#heldBytes > 0) this.#hold(end);
    else this.#checkSize(end.length);
    const bytes = this.#heldBytes > 0 ? this.#held.subarray(0, this.#heldBytes) : end;
    this.#held = NOTHING;
    this.#heldBytes = 0;
    this.#parsedBytes += bytes.length;
    try {
      const text = decoder.decode(bytes);
      if (this.#depth === 0) return this.#finish(text);
      this.#assembler ??= new Assembler(this.#parse);
      this.#assembler.add(text);
      return undefined;
    } catch (cause) {
      throw new ProtocolError('a message is not valid JSON in UTF-8', { cause });
    }
  }

  #finish(text: string): Record<string, unknown> {
    const assembler = this.#assembler;
    this.lastBytes = this.#parsedBytes;
    this.lastCost = this.cost;
    this.#assembler = undefined;
    this.#parsedBytes = this.#structureCost = this.#blanks = 0;
    return (assembler ? assembler.finish(text) : this.#parse(text)) as Record<string, unknown>;
  }
}
