// Splitting a stream that has no delimiters into its JSON objects. The scan only tracks strings and brackets, and
// parses an object once it is whole. It can work on bytes, since no byte of a multi-byte UTF-8 character looks like a
// quote or a bracket.

/** The peer has broken the protocol or one of its limits, and the connection cannot be used any more. */
export class ProtocolError extends Error {
  override readonly name = 'ProtocolError';
}

const [QUOTE, BACKSLASH, OPEN_BRACE, CLOSE_BRACE, OPEN_BRACKET, CLOSE_BRACKET] = Array.from('"\\{}[]', (mark) =>
  mark.charCodeAt(0),
);
const WHITE_SPACE = [0x20, 0x09, 0x0a, 0x0d];
const NOTHING = new Uint8Array(0);
const decoder = new TextDecoder('utf-8', { fatal: true });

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
  readonly #parse: (text: string) => unknown;
  readonly #maxBytes: number;
  readonly #maxDepth: number;
  /**
   * The bytes so far of an unfinished message. They are copied into one buffer, because in a list of chunks, a peer
   * that sent single bytes would cost about a hundred bytes of memory for each.
   */
  #held = NOTHING;
  #heldBytes = 0;
  /** The bytes of white space since the last message, which have the same limit as a message. */
  #blanks = 0;
  #depth = 0;
  #inString = false;
  #escaped = false;

  constructor(maxBytes: number, maxDepth: number, parse: (text: string) => unknown = JSON.parse) {
    this.#parse = parse;
    this.#maxBytes = maxBytes;
    this.#maxDepth = maxDepth;
  }

  get isMidMessage(): boolean {
    return this.#depth > 0;
  }

  /** Yields the messages that this chunk completes. After a `ProtocolError`, the framer must not be used again. */
  *push(chunk: Uint8Array): Generator<Record<string, unknown>> {
    let start = 0;
    for (let at = 0; at < chunk.length; at++) {
      const byte = chunk[at];
      if (this.#inString) {
        this.#inString = this.#escaped || byte !== QUOTE;
        this.#escaped = !this.#escaped && byte === BACKSLASH;
      } else if (this.#depth === 0 && byte !== OPEN_BRACE) {
        if (!WHITE_SPACE.includes(byte)) throw new ProtocolError('a message must be a JSON object');
        if (++this.#blanks > this.#maxBytes) throw new ProtocolError('too much white space');
        start = at + 1;
      } else if (byte === QUOTE) {
        this.#inString = true;
      } else if (byte === OPEN_BRACE || byte === OPEN_BRACKET) {
        if (++this.#depth > this.#maxDepth) throw new ProtocolError(`a message may nest ${this.#maxDepth} deep`);
      } else if ((byte === CLOSE_BRACE || byte === CLOSE_BRACKET) && --this.#depth === 0) {
        const end = chunk.subarray(start, at + 1);
        start = at + 1;
        yield this.#finish(end);
      }
    }
    this.#hold(chunk.subarray(start));
  }

  #hold(bytes: Uint8Array): void {
    const needed = this.#heldBytes + bytes.length;
    if (needed > this.#maxBytes) throw new ProtocolError(`a message may have ${this.#maxBytes} bytes`);
    if (needed > this.#held.length) {
      const larger = new Uint8Array(Math.min(this.#maxBytes, Math.max(needed, 2 * this.#held.length)));
      larger.set(this.#held);
      this.#held = larger;
    }
    this.#held.set(bytes, this.#heldBytes);
    this.#heldBytes = needed;
  }

  #finish(end: Uint8Array): Record<string, unknown> {
    const isWhole = this.#heldBytes === 0 && end.length <= this.#maxBytes;
    if (!isWhole) this.#hold(end);
    const bytes = isWhole ? end : this.#held.subarray(0, this.#heldBytes);
    this.lastBytes = bytes.length;
    this.#held = NOTHING;
    this.#heldBytes = this.#blanks = 0;
    try {
      return this.#parse(decoder.decode(bytes)) as Record<string, unknown>;
    } catch (cause) {
      throw new ProtocolError('a message is not valid JSON in UTF-8', { cause });
    }
  }
}
