// The public logger of one module, and its rate limit. logging.ts formats and delivers the messages.

import type { SharedWord } from '../core/objects/word.js';
import { checkInteger, checkOptions, wrongType } from '../errors/arguments.js';
import { LEVELS, type Level, maskOf, UNLIMITED } from './levels.js';
import type { Logging, LogRecord } from './logging.js';

/**
 * A log message, or a function that returns one. The function is called only if the message's level is enabled and the
 * rate limit lets it through.
 */
export type Message = string | (() => string);

/** The limit for a logger's `rateLimited`, which works as a token bucket. */
export interface RateLimit {
  /** How many messages a minute are let through in the long run. A whole number of 1 or more. */
  perMinute: number;
  /**
   * How many messages are let through at once after a quiet time. A whole number of 1 or more; by default `perMinute`.
   */
  burst?: number;
}

const [EMER, ERR, WARN, INFO, DBG] = LEVELS.slice(1).map((level) => maskOf(level));

class Bucket {
  readonly #perMillisecond: number;
  readonly #burst: number;
  #tokens: number;
  #filledAt = Date.now();
  dropped = 0;
  firstDroppedAt = 0;

  constructor(perMinute: number, burst: number) {
    this.#perMillisecond = perMinute / 60_000;
    this.#burst = this.#tokens = burst;
  }

  /** Takes a token, and returns true. If there is none, counts the message as dropped and returns false. */
  take(): boolean {
    const now = Date.now();
    this.#tokens = Math.min(this.#burst, this.#tokens + Math.max(0, now - this.#filledAt) * this.#perMillisecond);
    this.#filledAt = now;
    if (this.#tokens >= 1) {
      this.#tokens--;
      return true;
    }
    if (this.dropped++ === 0) this.firstDroppedAt = now;
    return false;
  }
}

/**
 * The log of one module. Get one from `logger`. The module's levels are shared, so a change takes effect in every
 * thread at once. A call at a disabled level costs one load from shared memory.
 *
 * A message is written to the console or the file before the call returns, with its control characters escaped. If a
 * destination fails, that is reported once as a warning, and is not thrown.
 */
export class Logger {
  /** The module's name, as it was given to `logger`. */
  readonly module: string;
  readonly #logging: Logging;
  readonly #word: SharedWord;
  readonly #bucket: Bucket | undefined;

  /** @internal */
  constructor(logging: Logging, module: string, bucket?: Bucket) {
    this.#word = logging.modules.open(module);
    this.module = module;
    this.#logging = logging;
    this.#bucket = bucket;
  }

  /** Logs at the level `emer`, for a failure after which the program cannot go on. Enabled by default. */
  emer(message: Message): void {
    if (this.#word.load32() & EMER) this.#emit('emer', message);
  }

  /** Logs at the level `err`, for an operation that has failed. Enabled by default. */
  err(message: Message): void {
    if (this.#word.load32() & ERR) this.#emit('err', message);
  }

  /** Logs at the level `warn`, for a problem that the program can work around. Enabled by default. */
  warn(message: Message): void {
    if (this.#word.load32() & WARN) this.#emit('warn', message);
  }

  /** Logs at the level `info`, for an event in normal operation. Enabled by default. */
  info(message: Message): void {
    if (this.#word.load32() & INFO) this.#emit('info', message);
  }

  /** Logs at the level `dbg`, for detail that helps in debugging. Disabled by default. */
  dbg(message: Message): void {
    if (this.#word.load32() & DBG) this.#emit('dbg', message);
  }

  /**
   * Returns whether this module has the level enabled for any destination, even one that is not configured. Throws a
   * `TypeError` for an unknown level.
   */
  isEnabled(level: Level): boolean {
    if (!LEVELS.includes(level))
      throw wrongType(`logger ${this.module}: the level`, `one of ${LEVELS.join(', ')}`, level);
    return (this.#word.load32() & maskOf(level)) !== 0;
  }

  /**
   * Returns a new logger for the same module, which drops the messages that exceed `limit`. Before the next message
   * that it lets through, it logs how many it has dropped. Each such logger has its own allowance, and the command
   * `vlog/disable-rate-limit` lifts it. Throws a `RangeError` or `TypeError` for an invalid limit.
   */
  rateLimited(limit: RateLimit): Logger {
    const subject = `logger ${this.module}`;
    checkOptions(subject, limit, ['perMinute', 'burst']);
    const perMinute = checkInteger(`${subject}: perMinute`, limit.perMinute, 1, 2 ** 31);
    const burst = checkInteger(`${subject}: burst`, limit.burst ?? perMinute, 1, 2 ** 31);
    return new Logger(this.#logging, this.module, new Bucket(perMinute, burst));
  }

  #emit(level: LogRecord['level'], message: Message): void {
    const word = this.#word.load32();
    const bucket = this.#bucket;
    if (bucket && !(word & UNLIMITED) && !bucket.take()) return;
    if (bucket?.dropped) {
      const seconds = Math.ceil((Date.now() - bucket.firstDroppedAt) / 1000);
      const report = `Dropped ${bucket.dropped} log messages in the last ${seconds} seconds, over the rate limit`;
      bucket.dropped = 0;
      this.#logging.emit(word, this.module, level, report);
    }
    this.#logging.emit(word, this.module, level, String(typeof message === 'function' ? message() : message));
  }
}
