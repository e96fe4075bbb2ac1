import { show } from '../errors/arguments.js';

const SHOWN_STEPS = 12;

/** Thrown at what cannot be kept. It learns where that is on its way out, so that other values pay nothing. */
export class Refusal {
  readonly #what: string;
  readonly #advice: string;
  /** Innermost first. */
  readonly #steps: string[] = [];

  constructor(what: string, advice = '') {
    this.#what = what;
    this.#advice = advice && ` ${advice}`;
  }

  /** `key` is a property, or a position among those that `listing`, such as `values`, gives. */
  within(key: string | number, listing?: string): void {
    const isName = typeof key === 'string' && /^[a-z_$][\w$]{0,59}$/i.test(key);
    this.#steps.push(`${listing ? `.${listing}()` : ''}${isName ? `.${key}` : `[${show(key)}]`}`);
  }

  toError(): TypeError {
    const path = this.#steps.slice(-SHOWN_STEPS).reverse().join('') + (this.#steps.length > SHOWN_STEPS ? '…' : '');
    return new TypeError(`structured cannot keep ${this.#what}${path && `, at value${path}`}.${this.#advice}`);
  }
}
