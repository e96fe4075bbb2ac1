// The database's error class, and the functions that make its errors and add context to them.

import { escapeText } from '../../bindings/jsonrpc/escaping.js';
import { formatInPieces, formatJson, type Json } from './json.js';

/** An error quotes at most this many characters of a value that a client has sent. */
const QUOTED_LENGTH = 1000;

/** Cuts a text to `QUOTED_LENGTH`, without leaving half of a surrogate pair at the end. */
const shorten = (text: string): string =>
  text.length > QUOTED_LENGTH ? `${text.slice(0, QUOTED_LENGTH).replace(/[\ud800-\udbff]$/, '')}...` : text;

const formatStart = (atom: Json): string => formatJson(typeof atom === 'string' ? atom.slice(0, QUOTED_LENGTH) : atom);

/** Formats a value as JSON for an error message. Of a long value, only the start is formatted. */
export function quote(json: Json): string {
  const [start = 'nothing'] = formatInPieces(json, QUOTED_LENGTH + 1, formatStart);
  return shorten(start);
}

/**
 * The error for a schema, file, request or commit that the database refuses. `error` names the kind of failure, and
 * `message` gives the details. If the failure began as another error, such as a full heap, `cause` may hold that error.
 */
export class OvsdbError extends Error {
  override readonly name = 'OvsdbError';
  /** The protocol's name for the kind of failure, such as `constraint violation` or `syntax error`. See RFC 7047. */
  readonly error: string;
  /** The JSON text that caused the error, cut after 1,000 characters, or `undefined` if the error quotes none. */
  readonly syntax: string | undefined;
  /** The table at fault, if there is one. */
  readonly table: string | undefined;
  /** The column at fault, if there is one. For an index of several columns, it is the first. */
  readonly column: string | undefined;

  /** @internal */
  constructor(error: string, details: string, syntax?: Json | OvsdbError, options?: ErrorOptions) {
    super(details, options);
    this.error = error;
    this.syntax = syntax instanceof OvsdbError ? syntax.syntax : syntax === undefined ? undefined : quote(syntax);
    if (syntax instanceof OvsdbError) this.at(syntax.table, syntax.column);
  }

  /**
   * Sets `table` and `column`, and returns this error.
   * @internal
   */
  at(table: string | undefined, column?: string): this {
    return table === undefined ? this : Object.assign(this, { table, column });
  }

  /**
   * Returns the error as the protocol sends it, with `message` as `details`. Characters in the message that Open
   * vSwitch cannot parse, such as NUL, are replaced with U+FFFD and their code in hexadecimal.
   */
  toJSON(): { error: string; details: string; syntax?: string } {
    return { error: this.error, details: escapeText(this.message), syntax: this.syntax };
  }
}

export const syntaxError = (details: string, syntax?: Json): OvsdbError =>
  new OvsdbError('syntax error', details, syntax);

/** A `syntax error` for a value whose JSON does not have the form that its type needs. */
export class TypeMismatchError extends OvsdbError {
  constructor(expected: string, found: Json) {
    super('syntax error', `expected ${expected}`, found);
  }
}

export const violation = (details: string, syntax?: Json): OvsdbError =>
  new OvsdbError('constraint violation', details, syntax);

/**
 * Returns an `OvsdbError` with `place` before the message, given an `OvsdbError` or a `SyntaxError`. Any other error is
 * returned unchanged.
 */
export function prefixError(place: string, error: unknown): unknown {
  if (error instanceof SyntaxError) return syntaxError(`${place}: ${error.message}`);
  return error instanceof OvsdbError ? new OvsdbError(error.error, `${place}: ${error.message}`, error) : error;
}

/** Like `prefixError`, for the place of a column's value. It also sets the error's `table` and `column`. */
export function inColumn(table: { name: string }, column: { name: string }, error: unknown): unknown {
  if (!(error instanceof OvsdbError)) return error;
  return (prefixError(`table ${table.name}, column ${column.name}`, error) as OvsdbError).at(table.name, column.name);
}

/**
 * Like `inColumn`, for an error that goes into an operation's result. Only a type mismatch gets the place in its
 * message. The others keep Open vSwitch's wording, since programs compare some of them.
 */
export function inResultColumn(table: { name: string }, column: { name: string }, error: unknown): unknown {
  if (error instanceof TypeMismatchError) return inColumn(table, column, error);
  return error instanceof OvsdbError ? error.at(table.name, column.name) : error;
}

export function withErrorPrefix<R>(place: string, action: () => R): R {
  try {
    return action();
  } catch (error) {
    throw prefixError(place, error);
  }
}

/** Converts anything that was thrown into an error that can be sent to a client. */
export function toOvsdbError(cause: unknown): OvsdbError {
  if (cause instanceof OvsdbError) return cause;
  const { code, syscall, message = String(cause) } = Object(cause);
  // A `RangeError` is how the runtime reports a string that is too long, or a stack overflow.
  const isShortage = code === 'ERR_HEAP_FULL' || cause instanceof RangeError;
  const name = syscall ? 'I/O error' : isShortage ? 'resources exhausted' : 'internal error';
  return new OvsdbError(name, message, undefined, { cause });
}
