// One request for a key's value: a `fetch` that has missed or is forced, or the background refresh of a stale entry.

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

/** A load group, as far as a request needs to know it. Importing the class would make a cycle. */
interface WaitingList {
  remove(request: Request): void;
}

/** Receives a request's answer. At most one of the two methods is called, once. */
export interface Listener {
  resolve(value: Plain | undefined): void;
  reject(error: unknown): void;
}

/**
 * A request is open until its first `resolve` or `reject`, which takes it out of all its load groups. Later answers are
 * ignored, so a load, a timeout and an abort signal may race to answer it.
 */
export class Request {
  readonly claims: KeyClaims;
  readonly spec: LoadSpec;
  /**
   * True for a background refresh, which no caller waits for. A refresh does not wait for another thread's load, and
   * does not try again when its own load is overtaken.
   */
  readonly isRefresh: boolean;
  /** True for a `forceRefresh`, until its group starts a load and so overtakes any load that was under way. */
  mustOvertake: boolean;
  /** For a `forceRefresh`: the identity of the entry that is to be replaced, and so must not answer this request. */
  unwanted: number = Identity.None;
  /** How many of the loads that this request has waited for have been overtaken. */
  timesOvertaken = 0;
  /** The load groups that this request is waiting in. There can be several once it has been overtaken twice. */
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

  /**
   * Closes the request, and returns its listener if it was open. The request drops the listener, so that a load that
   * never ends does not keep alive a caller that has given up.
   */
  #close(): Listener | undefined {
    const listener = this.#listener;
    this.#listener = undefined;
    for (const list of this.lists) list.remove(this);
    return listener;
  }
}
