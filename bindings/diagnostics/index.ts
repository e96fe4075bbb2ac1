/// <reference lib="esnext.disposable" preserve="true" />

// The entry `shared-cuckoo/diagnostics`: stopwatches, counters, logging, commands and metrics. Their state lives in the
// heap, so any thread can report for all.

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

/** Returns this thread's diagnostics for the heap, and starts the watchdog on first use. */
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

/**
 * Opens the heap's stopwatch with this name, or creates it. A stopwatch collects durations from all threads. It takes
 * 330 KiB of the heap, and lasts as long as the heap. The name may have 1 to 200 characters.
 *
 * Throws `ERR_TYPE_MISMATCH` if the stopwatch exists with another unit, and `ERR_HEAP_FULL` if there is no room. Can
 * block for up to the heap's `lockTimeout`, and then throws `ERR_LOCK_TIMEOUT`.
 */
export function stopwatch(heap: SharedHeap, name: string, options: StopwatchOptions = {}): Stopwatch {
  return new Stopwatch(enter('stopwatch', heap), name, options);
}

/**
 * Opens the heap's event counter with this name, or creates it at 0. It lasts as long as the heap. The name may have 1
 * to 200 characters, and the name of one of the library's own counters, such as `cuckoo_split`, is a `RangeError`.
 *
 * Throws `ERR_HEAP_FULL` if there is no room. Can block for up to the heap's `lockTimeout`, and then throws
 * `ERR_LOCK_TIMEOUT`.
 */
export function coverage(heap: SharedHeap, name: string): Coverage {
  return new Coverage(enter('coverage', heap), name);
}

/**
 * Returns a logger for a module, whose levels all threads share. Names that differ only in letter case are one module.
 * A name has 1 to 200 letters, digits and `_ . / @ -`. Any other is a `RangeError`, as is the name of a level or a
 * destination, or `any`, `pattern` or `facility`.
 *
 * Throws `ERR_HEAP_FULL` if there is no room for a new module. Can block for up to the heap's `lockTimeout`, and then
 * throws `ERR_LOCK_TIMEOUT`.
 */
export function logger(heap: SharedHeap, module: string): Logger {
  return new Logger(enter('logger', heap).part(Logging), module);
}

/**
 * Sets which log messages are written, and where. Every option but `sink` takes effect in all threads at once. Options
 * that are left out stay as they are.
 *
 * Throws a `RangeError` for a malformed setting in `levels`, the file system's error if `file` cannot be written, and
 * `ERR_UNSUPPORTED` if the runtime has no files or no UDP for an option that needs them. It writes to the heap, so it
 * can throw `ERR_HEAP_FULL`, or block for up to `lockTimeout` and then throw `ERR_LOCK_TIMEOUT`.
 */
export function configureLogging(heap: SharedHeap, options: LoggingOptions): void {
  enter('configureLogging', heap).part(Logging).configure(options);
}

/**
 * Returns this thread's registry of commands for the heap, which starts with the built-in commands. Every call in a
 * thread returns the same object, and `serveControl` serves it.
 *
 * A thread's first use of the diagnostics opens a few small objects in the heap, so it can throw `ERR_HEAP_FULL`, or
 * block for up to `lockTimeout` and then throw `ERR_LOCK_TIMEOUT`.
 */
export function commands(heap: SharedHeap): Commands {
  return enter('commands', heap).part(BuiltInCommands);
}

/**
 * Returns metrics for the heap and for all threads' maps, caches, counters and stopwatches, in Prometheus's text
 * format. Every metric's name starts with `shared_cuckoo_`, and the objects' names are label values.
 *
 * It opens each object, so it can block for up to the heap's `lockTimeout`, and then throws `ERR_LOCK_TIMEOUT`. If it
 * is the first use of the diagnostics in the heap, it can throw `ERR_HEAP_FULL`.
 */
export function prometheus(heap: SharedHeap): string {
  return exposition(enter('prometheus', heap));
}
