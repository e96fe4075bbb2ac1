// One call's wish for a key's value: a `fetch` that has missed, or the refresh behind a stale answer.

import { Identity } from '../../assembly/cache/abi.js';
import type { Plain } from '../codec/field.js';
import type { KeyClaims } from '../core/cache/claims.js';
import type { LoadContext } from './options.js';

/** How to load the value, as the caller has given it. */
export interface LoadSpec {
  readonly load: (key: Plain, context: LoadContext<unknown>) => unknown;
  /** The milliseconds for which to keep a loaded value. With 0 or fewer it is not kept. */
  readonly ttlOf: (value: unknown) => number;
}

/** What a request can be waiting in. */
interface WaitingList {
  remove(request: Request): void;
}

/** One of these is called, once. */
export interface Listener {
  resolve(value: Plain | undefined): void;
  reject(error: unknown): void;
}

export class Request {
  readonly claims: KeyClaims;
  readonly spec: LoadSpec;
  /** No caller waits for it. It neither waits for another's load, nor tries again when its own is overtaken. */
  readonly isRefresh: boolean;
  /** With `forceRefresh`, until it has overtaken whatever load was under way when it was made. */
  mustOvertake: boolean;
  /** With `forceRefresh`: the identity of the entry that is to be replaced, which is no answer. */
  unwanted: number = Identity.None;
  /** How many of the loads that it has waited for have been overtaken. */
  timesOvertaken = 0;
  readonly lists = new Set<WaitingList>();
  #listener: Listener | undefined;

  constructor(claims: KeyClaims, spec: LoadSpec, kind: 'miss' | 'forced' | 'refresh', listener: Listener) {
    this.claims = claims;
    this.spec = spec;
    this.isRefresh = kind === 'refresh';
    this.mustOvertake = kind === 'forced';
    this.#listener = listener;
  }

  get isOpen(): boolean {
    return this.#listener !== undefined;
  }

  resolve(value: Plain | undefined): void {
    this.#close()?.resolve(value);
  }

  reject(error: unknown): void {
    this.#close()?.reject(error);
  }

  /** A load that never ends must not keep the listener of a caller that has given up. */
  #close(): Listener | undefined {
    const listener = this.#listener;
    this.#listener = undefined;
    for (const list of this.lists) list.remove(this);
    return listener;
  }
}
