// The settings that all threads' loggers share, and the way of a message to its destinations.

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
import { checkPattern, formatLine } from './pattern.js';
import { Scope } from './scope.js';
import { FACILITIES, SEVERITIES, syslogHeader } from './syslog.js';

/** A message, as a sink gets it. */
export interface LogRecord {
  level: Exclude<Level, 'off'>;
  module: string;
  /** As it was given. */
  message: string;
  /** Formatted by the console's pattern, with control characters escaped. */
  line: string;
  time: number;
  serial: number;
  threadId: number;
}

export interface LoggingOptions {
  /** For `%A`. By default the main script's name. */
  program?: string;
  /** The `file` destination's path, or `null` for none. */
  file?: string | null;
  /** Where the `syslog` destination sends its datagrams, or `null` for nowhere. The port is 514 by default. */
  syslog?: { host: string; port?: number } | null;
  /** Settings as `vlog/set` takes them, applied in order. */
  levels?: string | string[];
  /** Takes this thread's messages for the console instead of it; `null` undoes that. */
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

/** A change to the settings, or to levels. */
type Step = ((settings: Settings) => Partial<Settings>) | { change: Change; module: string | undefined };

const DEFAULT_PATTERN = '%D{%Y-%m-%dT%H:%M:%SZ}|%05N|%c|%p|%m';

export function programName(): string {
  return /([^\\/]+?)(\.\w+)?$/.exec(globalThis.process?.argv?.[1] ?? '')?.[1] ?? 'shared-cuckoo';
}

export class Logging {
  readonly modules: Modules;
  readonly #scope: Scope;
  readonly #cell: SharedCell<Settings>;
  /** Not among the settings, so that the file can be rotated when the heap is full. */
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

  /** All or none: only the one change to the settings can fail, and it comes first. */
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

  /** Checks one of `vlog/set`'s arguments for `apply`. Only the program may name a module ahead of its use. */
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

  /** `word` is the module's, and says which destinations take the level. */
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
    for (const destination of wanted) {
      const line = formatLine(patterns[destination], fields);
      try {
        if (destination === 'file') appendToFile(file as string, `${line}\n`);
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
