// Keeps a slow client of a server from losing every race to quick ones. OVSDB has no way to stop other clients'
// commits, so the clients of this library agree to use one of the server's locks as a turnstile.
//
// A client that is committing asks for the lock every few milliseconds, without waiting for the answer, and gives it
// back at once. A starving client takes the lock and keeps it. The others then find themselves queued, and send no more
// commits until the lock reaches them. Only fairness depends on this, and other libraries' clients are not held back.

import type { Json } from '../values/json.js';
import type { RpcClient } from './rpc-client.js';

/** How often a client that is committing passes through. */
const PASS_MS = 20;
/** How long a starving client keeps the lock between two of its turns. It is longer than the back-off between them. */
const LINGER_MS = 250;
/** A client that has been queued for this long takes the holder to be stuck, and ignores the lock for `IGNORE_MS`. */
const PATIENCE_MS = 5000;
const IGNORE_MS = 60_000;

/**
 * The states are:
 * - `away`: the lock has not been asked for. `pass` and `keep` lead to `asking`.
 * - `asking`: the server's answer leads to `holding` or to `queued`.
 * - `queued`: another client has the lock. The notification `locked` leads to `holding`, and impatience to `away`.
 * - `holding`: this lasts only while the lock is wanted, and then leads to `away`.
 */
export class Turnstile {
  #state: 'away' | 'asking' | 'queued' | 'holding' = 'away';
  readonly #rpc: RpcClient;
  readonly #params: Json[];
  readonly #onChange: () => void;
  #isWanted = false;
  #nextPassAt = 0;
  #ignoredUntil = 0;
  #patienceTimer: NodeJS.Timeout | undefined;
  #lingerTimer: NodeJS.Timeout | undefined;

  /** `onChange` is called when `isBlocked` or `isAwaited` may have become false. */
  constructor(rpc: RpcClient, database: string, onChange: () => void) {
    this.#rpc = rpc;
    this.#params = [`shared_cuckoo_turn_${database}`];
    this.#onChange = onChange;
    rpc.listeners.set('locked', () => {
      if (this.#state === 'queued') this.#onLocked();
      return true;
    });
  }

  /** True while commits must wait for another client. */
  get isBlocked(): boolean {
    return this.#state === 'queued';
  }

  /** True while the lock is wanted, and is still to come. */
  get isAwaited(): boolean {
    return this.#isWanted && (this.#state === 'asking' || this.#state === 'queued');
  }

  /** Call this after sending a commit. */
  pass(): void {
    if (performance.now() >= this.#nextPassAt) this.#ask();
  }

  /** Asks for the lock, and keeps it until `letGo`. */
  keep(): void {
    clearTimeout(this.#lingerTimer);
    this.#isWanted = true;
    this.#ask();
  }

  /** Gives the lock back: at once, or with `mayReturn` only if `keep` is not called again soon. */
  letGo(mayReturn: boolean): void {
    clearTimeout(this.#lingerTimer);
    if (!this.#isWanted) return;
    if (mayReturn) {
      this.#lingerTimer = setTimeout(() => this.letGo(false), LINGER_MS).unref();
      return;
    }
    this.#isWanted = false;
    if (this.#state === 'holding') this.#unlock();
  }

  #ask(): void {
    if (this.#state !== 'away' || performance.now() < this.#ignoredUntil) return;
    this.#state = 'asking';
    this.#rpc.request('lock', this.#params, {
      onResult: (result) => {
        if (Object(result).locked === true) return this.#onLocked();
        this.#state = 'queued';
        this.#patienceTimer = setTimeout(() => this.#giveUp(IGNORE_MS), PATIENCE_MS).unref();
      },
      // A read-only server has no locks.
      onError: () => this.#giveUp(Number.POSITIVE_INFINITY),
    });
  }

  #onLocked(): void {
    clearTimeout(this.#patienceTimer);
    this.#state = 'holding';
    if (!this.#isWanted) this.#unlock();
    this.#onChange();
  }

  #giveUp(milliseconds: number): void {
    this.#ignoredUntil = performance.now() + milliseconds;
    this.#unlock();
    this.#onChange();
  }

  #unlock(): void {
    this.#state = 'away';
    this.#nextPassAt = performance.now() + PASS_MS;
    // The only error is that the server has no such request for the lock, which is the state that is wanted.
    this.#rpc.request('unlock', this.#params, { onResult() {}, onError() {} });
  }
}
