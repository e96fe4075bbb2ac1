/// <reference lib="esnext.disposable" preserve="true" />

// `shared-cuckoo/diagnostics`. Its state lives in the heap, so any thread reports for all.

import type { SharedHeap } from '../heap/heap.js';
import { registerGeneral } from './builtins/general.js';
import { registerHeap } from './builtins/heap.js';
import { registerVlog } from './builtins/vlog.js';
import { Coverage } from './coverage.js';
import { Logger } from './logger.js';
import { Logging, type LoggingOptions } from './logging.js';
import { exposition } from './prometheus.js';
import { Commands } from './registry.js';
import { Scope } from './scope.js';
import { Stopwatch, type StopwatchOptions } from './stopwatch.js';
import { Watchdog } from './watchdog.js';

export type { Coverage, CoverageStats } from './coverage.js';
export type { Destination, Level } from './levels.js';
export type { Logger, Message, RateLimit } from './logger.js';
export type { LoggingOptions, LogRecord } from './logging.js';
export type { CommandHandler, CommandOptions, CommandReply, Commands, Format } from './registry.js';
export type { Statistics } from './statistics.js';
export type { Sample, Stopwatch, StopwatchOptions, StopwatchStats, Unit } from './stopwatch.js';

function enter(subject: string, heap: SharedHeap): Scope {
  const scope = Scope.of(subject, heap);
  scope.part(Watchdog);
  return scope;
}

class BuiltInCommands extends Commands {
  constructor(scope: Scope) {
    super();
    for (const register of [registerGeneral, registerVlog, registerHeap]) register(this, scope);
  }
}

/** Opens the stopwatch with this name, or creates it. */
export function stopwatch(heap: SharedHeap, name: string, options: StopwatchOptions = {}): Stopwatch {
  return new Stopwatch(enter('stopwatch', heap), name, options);
}

/** Opens the counter with this name, or creates it. */
export function coverage(heap: SharedHeap, name: string): Coverage {
  return new Coverage(enter('coverage', heap), name);
}

/** The log of a module, whose name is compared in any letter case. */
export function logger(heap: SharedHeap, module: string): Logger {
  return new Logger(enter('logger', heap).part(Logging), module);
}

/** Sets where messages go. All but `sink` holds for every thread. Options that are left out stay as they are. */
export function configureLogging(heap: SharedHeap, options: LoggingOptions): void {
  enter('configureLogging', heap).part(Logging).configure(options);
}

/** This thread's registry of commands, with the built-in ones in it. */
export function commands(heap: SharedHeap): Commands {
  return enter('commands', heap).part(BuiltInCommands);
}

/** The heap, its maps, caches, counters and stopwatches, in Prometheus's text format. */
export function prometheus(heap: SharedHeap): string {
  return exposition(enter('prometheus', heap));
}
