import { escapeText } from '../../bindings/jsonrpc/escaping.js';
import { formatJson, type Json } from './json.js';

/** An error quotes no more than this of what a client sent. */
const QUOTED_LENGTH = 1000;

const shorten = (text: string): string =>
  text.length > QUOTED_LENGTH ? `${text.slice(0, QUOTED_LENGTH).replace(/[\ud800-\udbff]$/, '')}...` : text;

/** A value for a message. */
export function quote(json: Json): string {
  try {
    return shorten(formatJson(json));
  } catch {
    return '(too deep or too long to show)';
  }
}

/** What the database has refused: a schema, a file, a request or a commit. */
export class OvsdbError extends Error {
  override readonly name = 'OvsdbError';
  /** RFC 7047's name for it, such as `constraint violation`. */
  readonly error: string;
  /** The JSON at fault, where there is some. */
  readonly syntax: string | undefined;

  /** @internal */
  constructor(error: string, details: string, syntax?: Json | OvsdbError, options?: ErrorOptions) {
    super(details, options);
    this.error = error;
    this.syntax = syntax instanceof OvsdbError ? syntax.syntax : syntax === undefined ? undefined : quote(syntax);
  }

  /** As the protocol sends it. */
  toJSON(): { error: string; details: string; syntax?: string } {
    return { error: this.error, details: escapeText(this.message), syntax: this.syntax };
  }
}

export const syntaxError = (details: string, syntax?: Json): OvsdbError =>
  new OvsdbError('syntax error', details, syntax);

/**
 * A `syntax error` for a value whose JSON does not have the form that its type needs, such as a string for an integer.
 * The message says only what was expected, so a caller that knows the value's column can add the column's name.
 */
export class TypeMismatchError extends OvsdbError {
  constructor(expected: string, found: Json) {
    super('syntax error', `expected ${expected}`, found);
  }
}

export const violation = (details: string, syntax?: Json): OvsdbError =>
  new OvsdbError('constraint violation', details, syntax);

/** Puts `place` before the message of a refusal. Other errors stay as they are. */
export function prefixError(place: string, error: unknown): unknown {
  if (error instanceof SyntaxError) return syntaxError(`${place}: ${error.message}`);
  return error instanceof OvsdbError ? new OvsdbError(error.error, `${place}: ${error.message}`, error) : error;
}

export function withErrorPrefix<R>(place: string, action: () => R): R {
  try {
    return action();
  } catch (error) {
    throw prefixError(place, error);
  }
}

/** Whatever was thrown, as something that a client can be told. */
export function toOvsdbError(cause: unknown): OvsdbError {
  if (cause instanceof OvsdbError) return cause;
  const { code, syscall, message = String(cause) } = Object(cause);
  const isShortage = code === 'ERR_HEAP_FULL' || cause instanceof RangeError;
  const name = syscall ? 'I/O error' : isShortage ? 'resources exhausted' : 'internal error';
  return new OvsdbError(name, message, undefined, { cause });
}
