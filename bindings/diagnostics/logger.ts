import type { SharedWord } from '../core/objects/word.js';
import { checkInteger, checkOptions, wrongType } from '../errors/arguments.js';
import { LEVELS, type Level, maskOf, UNLIMITED } from './levels.js';
import type { Logging, LogRecord } from './logging.js';

/** A message, or what makes it only if it is wanted. */
export type Message = string | (() => string);

/** A token bucket. */
export interface RateLimit {
  /** Messages a minute, in the long run. */
  perMinute: number;
  /** Messages at once. By default `perMinute`. */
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

/** One module's log. Its levels are shared: set once, they hold in every thread at once. */
export class Logger {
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

  /** The program cannot go on. */
  emer(message: Message): void {
    if (this.#word.load32() & EMER) this.#emit('emer', message);
  }

  /** Something failed. */
  err(message: Message): void {
    if (this.#word.load32() & ERR) this.#emit('err', message);
  }

  /** Something is amiss. */
  warn(message: Message): void {
    if (this.#word.load32() & WARN) this.#emit('warn', message);
  }

  /** Something happened. */
  info(message: Message): void {
    if (this.#word.load32() & INFO) this.#emit('info', message);
  }

  /** Off by default. */
  dbg(message: Message): void {
    if (this.#word.load32() & DBG) this.#emit('dbg', message);
  }

  /** Whether any destination takes this level. */
  isEnabled(level: Level): boolean {
    if (!LEVELS.includes(level))
      throw wrongType(`logger ${this.module}: the level`, `one of ${LEVELS.join(', ')}`, level);
    return (this.#word.load32() & maskOf(level)) !== 0;
  }

  /** A logger for the same module that drops what exceeds the limit, and then says how much. Each has its own allowance. */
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
