// Which messages go where. Each module has one shared word: a byte for each destination, with a bit
// for each level that it takes, so that one load tells whether a call is wanted anywhere.

import { AtomicOp, Kind, Limit } from '../../assembly/abi.js';
import { byteLength } from '../codec/text.js';
import { SharedWord, WordType } from '../core/objects/word.js';
import { show } from '../errors/arguments.js';
import { Scope } from './scope.js';

export const LEVELS = ['off', 'emer', 'err', 'warn', 'info', 'dbg'] as const;
export const DESTINATIONS = ['console', 'syslog', 'file'] as const;
export type Level = (typeof LEVELS)[number];
export type Destination = (typeof DESTINATIONS)[number];

export const UNLIMITED = 1 << 24;
const EVERYWHERE = 0x01_01_01;

/** The bits that say whether a level is wanted, in one destination or in any. */
export function maskOf(level: Level, destination?: Destination): number {
  return (destination ? 1 << (8 * DESTINATIONS.indexOf(destination)) : EVERYWHERE) << LEVELS.indexOf(level);
}

function upTo(level: Level, destination?: Destination): number {
  return LEVELS.slice(1, LEVELS.indexOf(level) + 1).reduce((bits, each) => bits | maskOf(each, destination), 0);
}

export function levelIn(word: number, destination: Destination): Level {
  return LEVELS.findLast((level) => word & maskOf(level, destination)) ?? 'off';
}

/** Bits to clear, and bits to set. */
export type Change = [clear: number, set: number];

export function levelChange(level: Level, destination?: Destination): Change {
  return [upTo('dbg', destination), upTo(level, destination)];
}

export const wordIn = <T extends string>(words: readonly T[], word: string): T | undefined =>
  words.find((each) => each === word.toLowerCase());

/**
 * One spelling for all of a name's letter cases. Lower case alone is not that: ß and SS, or σ and ς, meet only
 * in upper case, and İ would become an i with a second dot. The result can be longer than the name.
 */
export function foldCase(name: string): string {
  const folded = name.normalize('NFD').toLowerCase().toUpperCase().toLowerCase();
  return folded.replace(/i\u0307+/g, 'i').normalize('NFC');
}

export class Modules {
  readonly #scope: Scope;
  /** What a module gets that is created later. */
  readonly #defaults: SharedWord;

  constructor(scope: Scope) {
    this.#scope = scope;
    this.#defaults = this.#open(...Scope.naming('vlog', 'defaults'), upTo('info'));
  }

  #open(stored: string, label: string, initial: number): SharedWord {
    const handle = this.#scope.objects.open(stored, label, {
      kind: Kind.Atomic,
      type: 'atomic<u32>',
      initial: BigInt(initial),
    });
    return new SharedWord(handle, new WordType(label, 'u32'));
  }

  /** Checks a name that the program has given. Its module is created if need be. */
  open(module: string): SharedWord {
    Scope.naming('logger', module);
    const folded = foldCase(module);
    if (
      !/^[\p{L}\p{M}\p{N}_./@-]+$/u.test(module) ||
      wordIn([...LEVELS, ...DESTINATIONS, 'any', 'pattern', 'facility'], folded)
    ) {
      throw new RangeError(
        `logger: ${show(module)} cannot name a module. Use letters, digits and _ . / @ -, and no level's or destination's name.`,
      );
    }
    if (byteLength(Scope.stored('logger', folded)) > Limit.NameBytes)
      throw new RangeError(`logger: the name ${show(module)} is too long once its case is folded`);
    return this.#openFolded(folded);
  }

  /** No checks: they were made on the name as it was given, and one module must not fail a command for all. */
  #openFolded(name: string): SharedWord {
    const before = this.#defaults.load32();
    const word = this.#open(Scope.stored('logger', name), `logger ${show(name)}`, before);
    // A change for all modules that came in between may have missed this one.
    const after = this.#defaults.load32();
    if (after !== before) word.applyNarrow(AtomicOp.CompareExchange, after, before);
    return word;
  }

  has(module: string): boolean {
    const folded = foldCase(module);
    return this.#scope.family('logger').some(({ name }) => name === folded);
  }

  /** Every thread's, by their folded names. */
  all(): [string, SharedWord][] {
    return this.#scope.family('logger').map(({ name }) => [name, this.#openFolded(name)]);
  }

  /** To one module, or to all that there are and will be. */
  change([clear, set]: Change, module?: string): void {
    const apply = (word: SharedWord): void => {
      let seen = word.load32();
      while (word.applyNarrow(AtomicOp.CompareExchange, (seen & ~clear) | set, seen) !== seen) seen = word.load32();
    };
    if (module !== undefined) apply(this.#openFolded(foldCase(module)));
    else {
      apply(this.#defaults);
      for (const [, word] of this.all()) apply(word);
    }
  }
}
