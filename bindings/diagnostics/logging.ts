// The logging settings that all threads share, the parsing of changes to them, and the delivery of a message to its
// destinations.

import { checkFunction, checkInteger, checkOptions, show, wrongType } from '../errors/arguments.js';
import type { SharedAtomic } from '../sync/atomic.js';
import type { SharedCell } from '../sync/cell.js';
import {
  appendToFile,
  builtin,
  hostName,
  isMainThread,
  reportOnce,
  requireBuiltin,
  sendToSyslog,
  writeToConsole,
} from './destinations.js';
import { oneLine } from './escape.js';
import {
  type Change,
  DESTINATIONS,
  type Destination,
  LEVELS,
  type Level,
  levelChange,
  Modules,
  maskOf,
  wordIn,
} from './levels.js';
import { writeToFile } from './log-file.js';
import { checkPattern, formatLine } from './pattern.js';
import { Scope } from './scope.js';
import { FACILITIES, SEVERITIES, syslogHeader } from './syslog.js';

/** A log message, as the `sink` of `configureLogging` receives it. */
export interface LogRecord {
  /** The level at which the message was logged. */
  level: Exclude<Level, 'off'>;
  /** The logger's module, as its name was given. */
  module: string;
  /** The message as it was given, with nothing escaped. */
  message: string;
  /** The message formatted by the console's pattern, with its control characters escaped. */
  line: string;
  /** When the message was logged, in milliseconds since 1970. */
  time: number;
  /** The message's serial number, in one sequence for all threads. */
  serial: number;
  /** The heap's `threadId` of the thread that logged the message. */
  threadId: number;
}

/** The options of `configureLogging`. One that is left out keeps its present value. */
export interface LoggingOptions {
  /** The program's name, for `%A` in a pattern and for syslog. At first it is the main script's name. */
  program?: string;
  /**
   * The path of the `file` destination, or `null`, as at first, for none. The file is created if it is missing. It is
   * opened for each line, so it can be rotated at any time.
   */
  file?: string | null;
  /**
   * Where the `syslog` destination sends its UDP datagrams, or `null`, as at first, for nowhere. The port is 514 by
   * default. A thread sends them from its event loop.
   */
  syslog?: { host: string; port?: number } | null;
  /**
   * One setting or several, as the command `vlog/set` takes them, applied in order. `cache:file:dbg` sets a level for a
   * module and a destination; leaving either out means all, and the level defaults to `dbg`. The module need not exist
   * yet. `PATTERN:file:%d %m` sets a destination's pattern, and `FACILITY:local0` the syslog facility. At first every
   * level is `info`.
   */
  levels?: string | string[];
  /**
   * A function that receives this thread's messages for the `console` destination, which are then not printed. `null`
   * restores the console. Unlike the other options, it applies only to the calling thread.
   */
  sink?: ((record: LogRecord) => void) | null;
}

export interface Settings {
  program: string;
  startedAt: number;
  patterns: Record<Destination, string>;
  facility: number;
  file: string | null;
  syslog: { host: string; port: number } | null;
}

/** One parsed change: a function that changes the shared settings, or a change to one module's levels or to all. */
type Step = ((settings: Settings) => Partial<Settings>) | { change: Change; module: string | undefined };

const DEFAULT_PATTERN = '%D{%Y-%m-%dT%H:%M:%SZ}|%05N|%c|%p|%m';

export function programName(): string {
  return /([^\\/]+?)(\.\w+)?$/.exec(globalThis.process?.argv?.[1] ?? '')?.[1] ?? 'shared-cuckoo';
}

export class Logging {
  readonly modules: Modules;
  readonly #scope: Scope;
  readonly #cell: SharedCell<Settings>;
  /**
   * Kept apart from the settings, whose every change allocates, so that the file can be rotated when the heap is full.
   */
  readonly #fileIsClosed: SharedAtomic<'bool'>;
  readonly #serial: SharedAtomic<'f64'>;
  #sink: ((record: LogRecord) => void) | null = null;

  constructor(scope: Scope) {
    this.#scope = scope;
    this.modules = new Modules(scope);
    this.#fileIsClosed = scope.heap.atomic(Scope.naming('vlog', 'closed')[0], 'bool');
    this.#serial = scope.heap.atomic(Scope.naming('vlog', 'serial')[0], 'f64', 1);
    this.#cell = scope.heap.cell<Settings>(Scope.naming('vlog', 'settings')[0], { value: 'json' });
    if (this.#cell.get()) return;
    const initial: Settings = {
      program: programName(),
      startedAt: Math.round(performance.timeOrigin) || Date.now(),
      patterns: { console: DEFAULT_PATTERN, syslog: DEFAULT_PATTERN, file: DEFAULT_PATTERN },
      facility: FACILITIES.indexOf('daemon'),
      file: null,
      syslog: null,
    };
    this.#cell.update((settings) => settings ?? initial);
  }

  get settings(): Settings {
    return this.#cell.get() as Settings;
  }

  /** Applies all of the steps or none. Only the one update of the settings can fail, so it comes first. */
  apply(steps: Step[]): void {
    const changes = steps.filter((step) => typeof step === 'function');
    if (changes.length > 0) {
      this.#cell.update((first) =>
        changes.reduce((settings, change) => Object.assign(settings, change(settings)), first as Settings),
      );
    }
    for (const step of steps) if (typeof step !== 'function') this.modules.change(step.change, step.module);
  }

  configure(options: LoggingOptions): void {
    const subject = 'configureLogging';
    checkOptions(subject, options, ['program', 'file', 'syslog', 'levels', 'sink']);
    const { program, file, syslog, levels = [], sink } = options;
    const changes: Partial<Settings> = {};
    if (program !== undefined) changes.program = oneLine(checkText(`${subject}: program`, program));
    if (sink) checkFunction(`${subject}: sink`, sink);
    if (syslog) {
      checkOptions(`${subject}: syslog`, syslog, ['host', 'port']);
      requireBuiltin('node:dgram', 'syslog');
    }
    if (syslog !== undefined) {
      changes.syslog = syslog && {
        host: checkText(`${subject}: the syslog host`, syslog.host),
        port: checkInteger(`${subject}: the syslog port`, syslog.port ?? 514, 1, 65_535),
      };
    }
    const steps = [levels].flat().map((spec) => this.parse(checkText(`${subject}: each of levels`, spec), true));
    if (file !== undefined && file !== null) {
      requireBuiltin('node:fs', 'a log file');
      changes.file = builtin('node:path').resolve(checkText(`${subject}: file`, file));
      appendToFile(changes.file, '');
    }
    if (file === null) changes.file = null;
    this.apply([() => changes, ...steps]);
    if (file !== undefined) this.#fileIsClosed.store(false);
    if (sink !== undefined) this.#sink = sink;
  }

  /**
   * Parses one setting, as `vlog/set` takes it, into a step for `apply`. With `mayCreate`, a module that does not exist
   * yet is created. The program may do that, but for a command an unknown module is an error.
   */
  parse(spec: string, mayCreate: boolean): Step {
    const [, keyword, rest] = /^[ ,:]*(pattern|facility)(?:[ ,:]+(.*))?$/is.exec(spec) ?? [];
    if (keyword?.toLowerCase() === 'pattern') return this.#parsePattern(rest ?? '');
    if (keyword) {
      const facility = FACILITIES.indexOf(rest?.toLowerCase());
      if (facility < 0)
        throw new RangeError(`unknown facility ${show(rest ?? '')}; use one of ${FACILITIES.join(', ')}`);
      return () => ({ facility });
    }
    const words = spec.split(/[ ,:]+/).filter((word) => word !== '' && word.toLowerCase() !== 'any');
    const one = <T>(what: string, found: (T | undefined)[]): T | undefined => {
      if (found.filter(Boolean).length > 1) throw new RangeError(`${show(spec)} names more than one ${what}`);
      return found.find(Boolean);
    };
    if (words.length > 3) throw new RangeError(`${show(spec)} names more than one module, destination or level`);
    const others = words.filter((word) => !wordIn([...LEVELS, ...DESTINATIONS], word));
    for (const word of others) {
      if (mayCreate) this.modules.open(word);
      else if (!this.modules.has(word)) throw new RangeError(`no destination, level or module ${show(word)}`);
    }
    const level = one(
      'level',
      words.map((word) => wordIn(LEVELS, word)),
    );
    const destination = one(
      'destination',
      words.map((word) => wordIn(DESTINATIONS, word)),
    );
    const module = one('module', others);
    return { change: levelChange(level ?? 'dbg', destination), module };
  }

  #parsePattern(rest: string): Step {
    const [, name, pattern] = /^([^ ,:]*)[ ,:]?(.*)$/s.exec(rest) as string[];
    const destinations = DESTINATIONS.filter((each) => wordIn([each, 'any'], name));
    if (destinations.length === 0)
      throw new RangeError(`unknown destination ${show(name)}; write PATTERN:destination:pattern`);
    if (pattern === '' || pattern.length > 1000) throw new RangeError('a pattern must have 1 to 1000 characters');
    checkPattern(pattern);
    const changed = Object.fromEntries(destinations.map((each) => [each, pattern]));
    return ({ patterns }) => ({ patterns: { ...patterns, ...changed } });
  }

  setFileClosed(fileIsClosed: boolean): void {
    const { file } = this.settings;
    if (file === null) throw new Error('logging to a file is not configured');
    if (!fileIsClosed) appendToFile(file, '');
    this.#fileIsClosed.store(fileIsClosed);
  }

  /** Formats a message and writes it to each destination that takes its level, according to the module's `word`. */
  emit(word: number, module: string, level: LogRecord['level'], message: string): void {
    const { program, startedAt, patterns, facility, file, syslog } = this.settings;
    const exists = { console: true, syslog: syslog !== null, file: file !== null && !this.#fileIsClosed.load() };
    const wanted = DESTINATIONS.filter((destination) => exists[destination] && word & maskOf(level, destination));
    if (wanted.length === 0) return;
    const { threadId } = this.#scope.core;
    const [time, serial] = [Date.now(), this.#serial.inc()];
    const fields = {
      program,
      host: hostName,
      pid: globalThis.process?.pid ?? 0,
      priority: 8 * facility + SEVERITIES[level],
      module,
      level,
      message: oneLine(message),
      serial,
      time,
      sinceStart: time - startedAt,
      thread: isMainThread ? 'main' : `worker${threadId}`,
    };
    const formatWarning = (message: string): string =>
      formatLine(patterns.file, { ...fields, module: 'vlog', level: 'warn', message });
    for (const destination of wanted) {
      const line = formatLine(patterns[destination], fields);
      try {
        if (destination === 'file') writeToFile(file as string, line, formatWarning);
        else if (destination === 'syslog' && syslog) sendToSyslog(syslog, syslogHeader(fields) + line);
        else if (this.#sink) this.#sink({ level, module, message, line, time, serial, threadId });
        else writeToConsole(line);
      } catch (error) {
        reportOnce(destination === 'console' ? 'the sink' : `the ${destination} destination`, error);
      }
    }
  }
}

function checkText(subject: string, text: unknown): string {
  if (typeof text === 'string' && text !== '') return text;
  throw wrongType(subject, 'a string that is not empty', text);
}
