// Parses a long JSON text a piece at a time, so that no single call takes long and the text is never in memory whole.
//
// Every piece but the last ends with a comma that is outside any string. It is made into a JSON text of its own: the
// arrays and objects that are open at its start are opened again, those that are open at its end are closed, and a
// placeholder stands on the far side of each cut. That text is parsed, and merged into the value so far.

import { setMember } from './members.js';

type Container = unknown[] | Record<string, unknown>;

const [QUOTE, BACKSLASH, COLON, OPEN_BRACE, CLOSE_BRACE, OPEN_BRACKET, CLOSE_BRACKET] = Array.from('"\\:{}[]', (mark) =>
  mark.charCodeAt(0),
);

/** An array or object that is open at the end of a piece. */
interface Level {
  readonly isArray: boolean;
  /** Where the name of the object's last member starts and ends in the piece, if that member starts in this piece. */
  nameStart?: number;
  nameEnd?: number;
}

/** Returns the levels that are open after `text`, and how many of those in `before` have stayed open throughout. */
function levelsAfter(before: readonly Container[], text: string): [Level[], number] {
  const levels: Level[] = before.map((container) => ({ isArray: Array.isArray(container) }));
  let kept = levels.length;
  for (let at = 0, stringStart = 0; at < text.length; at++) {
    const unit = text.charCodeAt(at);
    if (unit === QUOTE) {
      for (stringStart = at++; at < text.length && text.charCodeAt(at) !== QUOTE; at++) {
        if (text.charCodeAt(at) === BACKSLASH) at++;
      }
    } else if (unit === OPEN_BRACE || unit === OPEN_BRACKET) {
      levels.push({ isArray: unit === OPEN_BRACKET, nameStart: 0, nameEnd: 0 });
    } else if (unit === CLOSE_BRACE || unit === CLOSE_BRACKET) {
      levels.pop();
      kept = Math.min(kept, levels.length);
    } else if (unit === COLON) {
      levels[levels.length - 1].nameStart = stringStart;
      levels[levels.length - 1].nameEnd = at;
    }
  }
  return [levels, kept];
}

export class Assembler {
  readonly #parse: (text: string) => unknown;
  /** The names of the members that stand for what is before and after a piece. The peer cannot guess them. */
  readonly #before = crypto.randomUUID();
  readonly #after = crypto.randomUUID();
  /** The arrays and objects that are open, outermost first. */
  readonly #open: Container[] = [];
  #value: unknown;

  constructor(parse: (text: string) => unknown) {
    this.#parse = parse;
  }

  get #opening(): string {
    const opening = this.#open.map((container) => (Array.isArray(container) ? '[' : `{"${this.#before}":`)).join('');
    return opening && `${opening}null,`;
  }

  /** Parses a piece that has been completed, and adds its elements and members to the open arrays and objects. */
  #merge(text: string): void {
    let parsed = this.#parse(text);
    this.#value ??= parsed;
    for (const container of this.#open) {
      if (Array.isArray(container)) {
        const elements = parsed as unknown[];
        for (let index = 1; index < elements.length; index++) container.push(elements[index]);
        parsed = elements[0];
      } else {
        const members = parsed as Record<string, unknown>;
        for (const name of Object.keys(members)) if (name !== this.#before) setMember(container, name, members[name]);
        parsed = members[this.#before];
      }
    }
  }

  /** Adds a piece that ends with a comma. Throws what `parse` throws if it cannot be part of valid JSON. */
  add(piece: string): void {
    const open = this.#open;
    const [levels, kept] = levelsAfter(open, piece);
    const placeholder = levels[levels.length - 1].isArray ? 'null' : `"${this.#after}":null`;
    const closing = levels.map(({ isArray }) => (isArray ? ']' : '}')).reverse();
    this.#merge(this.#opening + piece + placeholder + closing.join(''));
    open.length = kept;
    if (kept === 0) open.push(this.#value as Container);
    while (open.length < levels.length) {
      const parent = open[open.length - 1];
      const { nameStart, nameEnd } = levels[open.length - 1];
      open.push(
        (Array.isArray(parent) ? parent.at(-1) : parent[JSON.parse(piece.slice(nameStart, nameEnd))]) as Container,
      );
    }
    const innermost = open[open.length - 1];
    if (Array.isArray(innermost)) innermost.pop();
    else delete innermost[this.#after];
  }

  /** Adds the last piece, and returns the whole value. */
  finish(piece: string): unknown {
    this.#merge(this.#opening + piece);
    return this.#value;
  }
}
