// A thread's registry of commands, which the control socket serves and a program can also run directly.

import { checkFunction, checkInteger, checkOptions, show, wrongType } from '../errors/arguments.js';
import { oneLine } from './escape.js';

/**
 * What a command's handler returns: text, or the same answer as both text and a JSON value. `undefined` is a success
 * with empty text.
 */
export type CommandReply = string | undefined | { text: string; json: unknown };
/** Runs a command with its arguments, and may be async. If it throws or rejects, the client gets an error reply. */
export type CommandHandler = (args: string[]) => CommandReply | void | PromiseLike<CommandReply> | PromiseLike<void>;

/** The options for registering a command. */
export interface CommandOptions {
  /** A description of the arguments, such as `NAME [LIMIT]`, which `list-commands` shows. By default empty. */
  usage?: string;
  /** The fewest arguments. With fewer, the command fails and its handler is not called. By default 0. */
  minArgs?: number;
  /** The most arguments, which may be `Infinity`. By default `minArgs`. */
  maxArgs?: number;
  /**
   * Whether the command may replace another of that name, even a built-in one. Removing the new command does not bring
   * the old one back. By default false.
   */
  replace?: boolean;
}

/** The form of a command's reply: text for a person, or a JSON value. */
export type Format = 'text' | 'json';

/**
 * One row of a long reply, in both formats. `json` is already JSON text, so that a stored value can be sent without
 * parsing it, however deeply it is nested.
 */
export interface Row {
  text: string;
  json: string;
}

/**
 * A reply of any length, made a row at a time. A server can send it without holding all of it in memory, and without
 * blocking its event loop.
 */
export class Rows {
  readonly #rows: Iterable<Row>;

  constructor(rows: Iterable<Row>) {
    this.#rows = rows;
  }

  /**
   * Yields pieces of about 64 KB: whole lines, or whole JSON values with commas. The event loop runs between pieces.
   */
  async *pieces(format: Format): AsyncGenerator<string> {
    let [piece, separator] = ['', ''];
    for (const { text, json } of this.#rows) {
      piece += format === 'text' ? `${text}\n` : separator + json;
      separator = ',';
      if (piece.length < 65_536) continue;
      yield piece;
      piece = '';
      await new Promise((resolve) => setTimeout(resolve));
    }
    yield piece;
  }
}

interface Command extends Required<Omit<CommandOptions, 'replace'>> {
  handler(args: string[]): ReturnType<CommandHandler> | Rows;
}

/**
 * The commands that this thread answers: the built-in ones, and those that the application registers. Get the registry
 * from `commands`.
 */
export class Commands {
  readonly #commands = new Map<string, Command>();

  /**
   * Adds a command that takes no arguments, and returns a function that removes it. An error from the handler becomes
   * an error reply. Throws a `TypeError` if the name has spaces or control characters or starts with `-`, and a
   * `RangeError` if it is already registered.
   */
  register(name: string, handler: CommandHandler): () => void;
  /**
   * Adds a command, and returns a function that removes it. `options` says how many arguments it takes. An error from
   * the handler becomes an error reply. Throws a `TypeError` if the name has spaces or control characters or starts
   * with `-`, and a `RangeError` if it is already registered and `options.replace` is not set.
   */
  register(name: string, options: CommandOptions, handler: CommandHandler): () => void;
  /** @internal */
  register(name: string, options: CommandOptions, handler: Command['handler']): () => void;
  register(name: string, second: CommandOptions | CommandHandler, third?: Command['handler']): () => void {
    const [options, handler] = typeof second === 'function' ? [{}, second] : [second, third];
    if (typeof name !== 'string' || !/^[^\s\p{C}-][^\s\p{C}]*$/u.test(name)) {
      throw wrongType('commands.register: the name', 'a word without spaces that does not start with "-"', name);
    }
    const subject = `command ${show(name)}`;
    checkOptions(subject, options, ['usage', 'minArgs', 'maxArgs', 'replace']);
    checkFunction(`${subject}: the handler`, handler);
    const { usage = '', minArgs = 0, maxArgs = minArgs, replace = false } = options as CommandOptions;
    if (typeof usage !== 'string') throw wrongType(`${subject}: the usage`, 'a string', usage);
    checkInteger(`${subject}: minArgs`, minArgs, 0, 2 ** 31);
    if (maxArgs !== Number.POSITIVE_INFINITY) checkInteger(`${subject}: maxArgs`, maxArgs, minArgs, 2 ** 31);
    if (typeof replace !== 'boolean') throw wrongType(`${subject}: replace`, 'a boolean', replace);
    if ((this.#commands.has(name) && !replace) || name === 'set-options')
      throw new RangeError(`${subject} is already registered`);
    const command = { usage: oneLine(usage), minArgs, maxArgs, handler: handler as Command['handler'] };
    this.#commands.set(name, command);
    return () => void (this.#commands.get(name) === command && this.#commands.delete(name));
  }

  /** @internal Each command's name and usage, sorted by name. */
  list(): [string, string][] {
    return [...this.#commands]
      .map(([name, { usage }]): [string, string] => [name, usage])
      .sort(([a], [b]) => (a < b ? -1 : 1));
  }

  /** @internal Runs a command as `run` does, but returns a long reply as `Rows`, for the caller to stream. */
  async start(name: string, args: readonly unknown[], format: Format): Promise<unknown> {
    const command = this.#commands.get(name);
    if (!command)
      throw new Error(`${show(name)} is not a valid command (use "list-commands" to see a list of valid commands)`);
    if (args.length < command.minArgs)
      throw new Error(`${show(name)} command requires at least ${command.minArgs} arguments`);
    if (args.length > command.maxArgs)
      throw new Error(`${show(name)} command takes at most ${command.maxArgs} arguments`);
    const badIndex = args.findIndex((arg) => typeof arg !== 'string');
    if (badIndex >= 0) throw wrongType(`${show(name)} command: argument ${badIndex + 1}`, 'a string', args[badIndex]);
    const reply = (await command.handler([...args] as string[])) ?? '';
    if (reply instanceof Rows) return reply;
    if (typeof reply === 'string') return format === 'text' ? reply : { 'reply-format': 'plain', reply };
    if (typeof reply.text !== 'string' || reply.json === undefined) {
      throw wrongType(`${show(name)} command: the handler's reply`, 'a string or { text, json }', reply);
    }
    return format === 'text' ? reply.text : reply.json;
  }

  /**
   * Runs a command in this thread, and resolves to its text. Rejects if there is no such command, if the number of
   * arguments is wrong, or with the handler's own error.
   */
  run(name: string, args?: readonly string[], options?: { format?: 'text' }): Promise<string>;
  /**
   * Runs a command in this thread, and resolves to its reply in `options.format`. In JSON, a command that has only text
   * gives `{ 'reply-format': 'plain', reply }`. Rejects if there is no such command, if the number of arguments is
   * wrong, or with the handler's own error.
   */
  run(name: string, args: readonly string[], options: { format: Format }): Promise<unknown>;
  async run(name: string, args: readonly string[] = [], options: { format?: Format } = {}): Promise<unknown> {
    checkOptions('commands.run', options, ['format']);
    const { format = 'text' } = options;
    if (format !== 'text' && format !== 'json') throw wrongType('commands.run: the format', "'text' or 'json'", format);
    if (!Array.isArray(args)) throw wrongType('commands.run: the arguments', 'an array', args);
    const reply = await this.start(name, args, format);
    if (!(reply instanceof Rows)) return reply;
    const pieces: string[] = [];
    const values: unknown[] = [];
    for await (const piece of reply.pieces(format)) {
      if (format === 'text') pieces.push(piece);
      else for (const value of JSON.parse(`[${piece.replace(/^,/, '')}]`)) values.push(value);
    }
    return format === 'text' ? pieces.join('') : values;
  }
}
