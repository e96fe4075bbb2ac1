// The log levels of modules. Each module has one shared 32-bit word, with a byte for each destination, and in that byte
// a bit for each level that the destination takes. So one load tells whether any destination wants a message.

import { AtomicOp, Kind, Limit } from '../../assembly/abi.js';
import { byteLength } from '../codec/text.js';
import { SharedWord, WordType } from '../core/objects/word.js';
import { show } from '../errors/arguments.js';
import { Scope } from './scope.js';

export const LEVELS = ['off', 'emer', 'err', 'warn', 'info', 'dbg'] as const;
export const DESTINATIONS = ['console', 'syslog', 'file'] as const;
/**
 * A log level, from the most severe, `emer`, to the least, `dbg`. A destination that is set to a level takes the
 * messages of that level and of all more severe ones. Set to `off`, it takes none.
 */
export type Level = (typeof LEVELS)[number];
/** A place where log messages go. Each module has a level for each destination. */
export type Destination = (typeof DESTINATIONS)[number];

/** The bit in a module's word that turns its rate limits off. */
export const UNLIMITED = 1 << 24;
/** The lowest bit of each destination's byte. */
const EVERYWHERE = 0x01_01_01;

/** Returns the bit for a level in one destination, or without `destination` its bits in all of them. */
export function maskOf(level: Level, destination?: Destination): number {
  return (destination ? 1 << (8 * DESTINATIONS.indexOf(destination)) : EVERYWHERE) << LEVELS.indexOf(level);
}

/** Returns the bits for `level` and all more severe levels. */
function upTo(level: Level, destination?: Destination): number {
  return LEVELS.slice(1, LEVELS.indexOf(level) + 1).reduce((bits, each) => bits | maskOf(each, destination), 0);
}

export function levelIn(word: number, destination: Destination): Level {
  return LEVELS.findLast((level) => word & maskOf(level, destination)) ?? 'off';
}

/** A change to a module's word: the bits to clear, and then the bits to set. */
export type Change = [clear: number, set: number];

export function levelChange(level: Level, destination?: Destination): Change {
  return [upTo('dbg', destination), upTo(level, destination)];
}

export const wordIn = <T extends string>(words: readonly T[], word: string): T | undefined =>
  words.find((each) => each === word.toLowerCase());

/**
 * Returns one form for all letter cases of a name. Lower-casing alone is not enough: ß and SS, or σ and ς, become equal
 * only in upper case, and İ would become an i with a second dot. The result can be longer than the name.
 */
export function foldCase(name: string): string {
  const folded = name.normalize('NFD').toLowerCase().toUpperCase().toLowerCase();
  return folded.replace(/i\u0307+/g, 'i').normalize('NFC');
}

export class Modules {
  readonly #scope: Scope;
  /** The word that a newly created module starts with. */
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

  /** Checks a module's name, and returns the module's word. The module is created if need be. */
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

  /**
   * Opens a module by its folded name, with no checks. Those were made on the name as it was given; the folded name
   * might fail them, and would then break every command that lists all modules.
   */
  #openFolded(name: string): SharedWord {
    const before = this.#defaults.load32();
    const word = this.#open(Scope.stored('logger', name), `logger ${show(name)}`, before);
    // A change to all modules between the load above and this module's creation has missed it, so apply that now.
    const after = this.#defaults.load32();
    if (after !== before) word.applyNarrow(AtomicOp.CompareExchange, after, before);
    return word;
  }

  has(module: string): boolean {
    const folded = foldCase(module);
    return this.#scope.family('logger').some(({ name }) => name === folded);
  }

  /** Returns the modules that any thread has created, with their folded names. */
  all(): [string, SharedWord][] {
    return this.#scope.family('logger').map(({ name }) => [name, this.#openFolded(name)]);
  }

  /** Applies a change to one module, or without `module` to all modules, including those that are created later. */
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
