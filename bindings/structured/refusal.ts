// The error for a value that `structured` cannot keep, with the path to the offending member.

import { show } from '../errors/arguments.js';

const SHOWN_STEPS = 12;

/**
 * Thrown at a member that cannot be kept; `toTree` turns it into a `TypeError`. Each enclosing object adds its step to
 * the path as the exception passes, so values that are accepted pay nothing to track paths.
 */
export class Refusal {
  readonly #what: string;
  readonly #advice: string;
  /** The steps of the path, innermost first. */
  readonly #steps: string[] = [];

  constructor(what: string, advice = '') {
    this.#what = what;
    this.#advice = advice && ` ${advice}`;
  }

  /**
   * Adds the next outer step. `key` is a property or an index. For a member of a `Map` or a `Set`, `listing` is the
   * method that lists it, such as `values`, and `key` is its position there.
   */
  within(key: string | number, listing?: string): void {
    const isName = typeof key === 'string' && /^[a-z_$][\w$]{0,59}$/i.test(key);
    this.#steps.push(`${listing ? `.${listing}()` : ''}${isName ? `.${key}` : `[${show(key)}]`}`);
  }

  toError(): TypeError {
    const path = this.#steps.slice(-SHOWN_STEPS).reverse().join('') + (this.#steps.length > SHOWN_STEPS ? '…' : '');
    return new TypeError(`structured cannot keep ${this.#what}${path && `, at value${path}`}.${this.#advice}`);
  }
}
