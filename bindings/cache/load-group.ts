// A load group is one thread's requests for one key, which share one claim and one load. A request is a call of
// `fetch`, or the refresh of a stale entry.
//
// A claim is a record in the heap that gives one thread the right to store a key's loaded value. A write, a delete or a
// forced load removes the claim, and is then said to overtake the load.

import { Status } from '../../assembly/abi.js';
import { Identity, LookupFlag, Reason } from '../../assembly/cache/abi.js';
import type { Claim, KeyClaims } from '../core/cache/claims.js';
import { WriteWait } from '../core/map/write-wait.js';
import { keepingAlive } from '../core/scheduling/timers.js';
import { Load, type LoadResult } from './load.js';
import type { Request } from './request.js';
import { withoutBlocking } from './retry.js';

/**
 * How often a group that waits for another thread's load checks again without being woken. The loading thread can be
 * killed just as it leaves the heap, before it has woken anyone.
 */
const RECHECK_MS = 1000;
/**
 * Once a request has been overtaken this many times, its own load is no longer aborted. So a `fetch` gets an answer
 * even if its key is deleted faster than it loads.
 */
const MAX_ABORTS = 2;
/** After waiting in vain for this many loads of other threads, a group loads without a claim, and stores nothing. */
const MAX_OTHER_CLAIMS = 3;
/**
 * Stands in for a claim in a load that has none. Its identity is neither a real claim's nor `Identity.None`, so the
 * load never counts as current.
 */
const NO_CLAIM: Claim = { identity: Number.POSITIVE_INFINITY, entry: Identity.None };

const enum State {
  Claiming,
  Loading,
  Overtaken,
  Done,
}

/** A thread's load groups that requests can still join, by the name of their key's claim (`KeyClaims.name`). */
export type LoadGroups = Map<bigint, LoadGroup>;

/**
 * The states of a load group:
 *
 *   Claiming   The group answers what requests it can from the cache, and tries to claim the key. If another thread
 *              has the claim, the group waits for a write to the key and tries again. Any request may join.
 *              -> Loading when it gets the claim, or has waited in vain for `MAX_OTHER_CLAIMS` other loads.
 *              -> Done when no request is left, or when claiming throws, which rejects all requests.
 *   Loading    The `load` of the group's owner is running. The owner is the oldest forced request, or else the
 *              oldest request. Requests that are not forced may join for as long as the claim holds.
 *              -> Overtaken when the group finds that its claim no longer holds.
 *              -> Done when the load ends with the claim intact.
 *   Overtaken  The load goes on for its owner. The other requests have started again in another group; those that
 *              had been overtaken before also stay in this group, and take whichever value comes first.
 *              -> Done when the load ends.
 *   Done       Every request has been answered, or is in another group.
 */
export class LoadGroup {
  readonly #groups: LoadGroups;
  readonly #claims: KeyClaims;
  /** The requests that wait in this group, oldest first. */
  readonly #requests = new Set<Request>();
  /** The identities of the other threads' claims that this group has waited for. */
  readonly #otherClaims = new Set<number>();
  #state = State.Claiming;
  #owner: Request | undefined;
  #load: Load | undefined;
  /** The current wait: for another thread's load while Claiming, and for the loss of the claim while Loading. */
  #wait: WriteWait | undefined;
  #isWatchingClaim = false;

  private constructor(groups: LoadGroups, claims: KeyClaims) {
    this.#groups = groups;
    this.#claims = claims;
    groups.set(claims.name, this);
    // Start in a microtask, so that requests which are made together share a load even if they force it, and so that
    // the group is fully built before the user's `load` can call back into the cache.
    Promise.resolve().then(() => this.#run());
  }

  /** Puts the request in its key's load group, or in a new one. A refresh is dropped if the key already has a group. */
  static join(groups: LoadGroups, request: Request): void {
    const { claims } = request;
    const present = groups.get(claims.name);
    if (present && present.#state === State.Loading && !present.#load?.isCurrent) present.#overtake();
    const group = groups.get(claims.name);
    const mayJoin = group && !(request.mustOvertake && group.#state === State.Loading);
    if (!(mayJoin && request.isRefresh)) (mayJoin ? group : new LoadGroup(groups, claims)).#add(request);
  }

  #add(request: Request): void {
    this.#requests.add(request);
    request.lists.add(this);
    if (this.#state === State.Loading) this.#watchClaim();
    // A forced or restarted request may not need the load that the group is waiting for, so check again now.
    else if (request.mustOvertake || request.timesOvertaken > 0) this.#wait?.end();
  }

  remove(request: Request): void {
    this.#requests.delete(request);
    request.lists.delete(this);
    if (this.#state === State.Claiming && this.#requests.size === 0) this.#wait?.end();
  }

  /** Leaves Claiming or Loading, and takes the group out of `#groups` so that no more requests join it. */
  #close(state: State.Overtaken | State.Done): void {
    this.#state = state;
    this.#wait?.end();
    if (this.#groups.get(this.#claims.name) === this) this.#groups.delete(this.#claims.name);
  }

  async #run(): Promise<void> {
    try {
      await this.#claim();
    } catch (error) {
      this.#close(State.Done);
      for (const request of this.#requests) request.reject(error);
    }
    const load = this.#load;
    if (!load) return;
    if ([...this.#requests].some((request) => request !== this.#owner)) this.#watchClaim();
    const result = await load.run();
    if (!result.isCurrent) this.#overtake();
    this.#close(State.Done);
    load.release();
    this.#answer(result);
  }

  /** Runs the Claiming state, and returns when the group has left it. */
  async #claim(): Promise<void> {
    const { cache, key } = this.#claims;
    // Most claims succeed at the first try, so only later tries set up a wait. The wait must begin before the try, or a
    // write between the two would be missed.
    for (let waits = false; this.#state === State.Claiming; waits = true) {
      const wait = waits ? new WriteWait(cache.table, key, RECHECK_MS) : undefined;
      this.#wait = wait;
      try {
        await withoutBlocking(cache, () => this.#tryToClaim());
        if (wait && this.#state === State.Claiming) await keepingAlive(wait.ended);
      } finally {
        wait?.end();
      }
    }
  }

  /**
   * Resolves the requests that the key's live entry satisfies. Returns that entry's identity, or `Identity.None` if
   * there is none. The requests that remain are forced ones, which want the entry replaced.
   */
  #answerFromCache(): number {
    const { cache, key } = this.#claims;
    const value = cache.read(key, LookupFlag.Only);
    if (value === undefined) return Identity.None;
    const { identity } = cache;
    for (const request of this.#requests)
      if (!request.mustOvertake && request.unwanted !== identity) request.resolve(value);
    return identity;
  }

  /** Moves to Loading or Done, or stays in Claiming if another thread's load is under way. */
  #tryToClaim(): void {
    for (;;) {
      const unwanted = this.#answerFromCache();
      const requests = [...this.#requests];
      const forced = requests.filter(({ mustOvertake }) => mustOvertake);
      const owner = forced[0] ?? requests[0];
      if (!owner) return void this.#close(State.Done);
      const isRefresh = requests.every((request) => request.isRefresh);
      const reason = forced.length > 0 ? Reason.Force : isRefresh ? Reason.Refresh : Reason.Miss;
      const otherClaim = reason === Reason.Force ? Identity.None : this.#claims.current();
      let claim: Claim | Status.Present | Status.Busy =
        otherClaim === Identity.None ? this.#claims.claim(reason, unwanted) : Status.Busy;
      if (claim === Status.Present) continue;
      if (claim === Status.Busy) {
        for (const request of requests) if (request.isRefresh) request.resolve(undefined);
        if (this.#requests.size === 0) return void this.#close(State.Done);
        if (otherClaim === Identity.None || this.#otherClaims.add(otherClaim).size <= MAX_OTHER_CLAIMS) return;
        if (owner.isRefresh) continue;
        // Load without a claim. The load counts as overtaken from the start, so raise each request's count: the
        // requests then stay to take the value, and the load is not aborted.
        for (const request of this.#requests) request.timesOvertaken = Math.max(request.timesOvertaken, MAX_ABORTS);
        claim = NO_CLAIM;
      }
      for (const request of forced) {
        request.mustOvertake = false;
        request.unwanted = claim.entry;
      }
      this.#state = State.Loading;
      this.#owner = owner;
      this.#load = new Load(owner.claims, claim, owner.spec, () => this.#watchClaim());
      return;
    }
  }

  /**
   * Watches the key while Loading, to notice at once when the load is overtaken. It starts only when another request or
   * the load's signal needs that notice. It keeps no process alive.
   */
  async #watchClaim(): Promise<void> {
    if (this.#isWatchingClaim) return;
    this.#isWatchingClaim = true;
    const { cache, key } = this.#claims;
    while (this.#state === State.Loading) {
      const wait = cache.core.detached ? undefined : new WriteWait(cache.table, key);
      this.#wait = wait;
      if (this.#load?.isCurrent) await wait?.ended;
      else this.#overtake();
    }
  }

  /** Moves from Loading to Overtaken: restarts every request but the owner, and aborts the load's signal. */
  #overtake(): void {
    if (this.#state !== State.Loading) return;
    this.#close(State.Overtaken);
    for (const request of [...this.#requests]) {
      if (request === this.#owner) continue;
      // A request that has been overtaken before is older than this load, so it may still take this load's value. Any
      // other request may have been made after the overtaking write, and must leave.
      if (request.timesOvertaken === 0) this.remove(request);
      this.#startAgain(request);
    }
    // Abort last, since the signal's listeners may use the cache.
    if ((this.#owner as Request).timesOvertaken < MAX_ABORTS) this.#load?.abort();
  }

  #startAgain(request: Request): void {
    request.timesOvertaken++;
    if (request.isRefresh) request.resolve(undefined);
    else if (request.isOpen) LoadGroup.join(this.#groups, request);
  }

  /**
   * Hands the load's result to the requests that are still in the group. The failure of an overtaken load rejects only
   * the owner, since the other requests are waiting in a newer group too.
   */
  #answer(result: LoadResult): void {
    for (const request of [...this.#requests]) {
      const isOwner = request === this.#owner;
      this.remove(request);
      if (result.kind === 'loaded') {
        // A `fetch` gets the value even if the cache could not keep it. A refresh has no caller to give the value to,
        // so it reports the error.
        if (request.isRefresh && result.notKept) request.reject(result.notKept.error);
        else request.resolve(result.value);
      } else if (result.kind === 'aborted') {
        if (isOwner) this.#startAgain(request);
      } else if (isOwner || result.isCurrent) {
        request.reject(result.error);
      }
    }
  }
}
