import { checkFunction, checkInteger, checkOptions, show, wrongType } from '../errors/arguments.js';
import { oneLine } from './escape.js';

/** Text, or text and the JSON form of the same answer. Nothing is an empty success. */
export type CommandReply = string | undefined | { text: string; json: unknown };
export type CommandHandler = (args: string[]) => CommandReply | void | PromiseLike<CommandReply> | PromiseLike<void>;

export interface CommandOptions {
  /** The arguments, as `list-commands` shows them. */
  usage?: string;
  /** By default 0. */
  minArgs?: number;
  /** By default `minArgs`. May be `Infinity`. */
  maxArgs?: number;
  /** Takes the place of a command with that name, a built-in one too, for good. */
  replace?: boolean;
}

export type Format = 'text' | 'json';

/** One row in both forms. Its JSON is text already, so that a stored value is sent however deep it is nested. */
export interface Row {
  text: string;
  json: string;
}

/** A reply of any length, made a row at a time, so that a server can send it without holding it or its event loop. */
export class Rows {
  readonly #rows: Iterable<Row>;

  constructor(rows: Iterable<Row>) {
    this.#rows = rows;
  }

  /** Pieces of about 64 KB: lines, or JSON values between commas. */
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

/** The commands that this thread answers: the built-in ones, and those that the application registers. */
export class Commands {
  readonly #commands = new Map<string, Command>();

  /** Adds a command, and returns what removes it. An error from the handler is an error reply. */
  register(name: string, handler: CommandHandler): () => void;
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

  /** @internal Names and usages, sorted. */
  list(): [string, string][] {
    return [...this.#commands]
      .map(([name, { usage }]): [string, string] => [name, usage])
      .sort(([a], [b]) => (a < b ? -1 : 1));
  }

  /** @internal As `run`, but a long reply is left as `Rows`. */
  async start(name: string, args: readonly unknown[], format: Format): Promise<unknown> {
    const command = this.#commands.get(name);
    if (!command)
      throw new Error(`${show(name)} is not a valid command (use "list-commands" to see a list of valid commands)`);
    if (args.length < command.minArgs)
      throw new Error(`${show(name)} command requires at least ${command.minArgs} arguments`);
    if (args.length > command.maxArgs)
      throw new Error(`${show(name)} command takes at most ${command.maxArgs} arguments`);
    const stranger = args.findIndex((arg) => typeof arg !== 'string');
    if (stranger >= 0) throw wrongType(`${show(name)} command: argument ${stranger + 1}`, 'a string', args[stranger]);
    const reply = (await command.handler([...args] as string[])) ?? '';
    if (reply instanceof Rows) return reply;
    if (typeof reply === 'string') return format === 'text' ? reply : { 'reply-format': 'plain', reply };
    if (typeof reply.text !== 'string' || reply.json === undefined) {
      throw wrongType(`${show(name)} command: the handler's reply`, 'a string or { text, json }', reply);
    }
    return format === 'text' ? reply.text : reply.json;
  }

  /** Runs a command, and gives its text, or with `{ format: 'json' }` its JSON form. */
  run(name: string, args?: readonly string[], options?: { format?: 'text' }): Promise<string>;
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
