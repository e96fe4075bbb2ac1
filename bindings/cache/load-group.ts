// One thread's requests for one key, which share one claim and one load. A load group's states:
//
//   Claiming   It looks in the cache, and tries to claim the key, or waits for the thread that has. Any request may
//              join. It becomes Loading with the claim, and Done once no request is left.
//   Loading    Its owner, the oldest request or the oldest forced one, has its `load` running.
//              Requests may join for as long as the claim
//              holds. It becomes Overtaken when it finds that the claim has gone, and Done when the load has ended.
//   Overtaken  The load goes on, for its owner. The other requests have started again, in a new load group.
//   Done       All its requests are answered, or in other load groups.

import { Status } from '../../assembly/abi.js';
import { Identity, LookupFlag, Reason } from '../../assembly/cache/abi.js';
import type { Claim, KeyClaims } from '../core/cache/claims.js';
import { WriteWait } from '../core/map/write-wait.js';
import { keepingAlive } from '../core/scheduling/timers.js';
import { Load, type LoadResult } from './load.js';
import type { Request } from './request.js';
import { withoutBlocking } from './retry.js';

/** A thread can be killed just as it leaves, before it has woken anyone. So a wait for its load looks again this often. */
const LOOK_AGAIN_MS = 1000;
/** After so many overtakings, a request's own load is not aborted. A key that is deleted faster than it loads still answers. */
const MAX_ABORTS = 2;
/** After waiting in vain for so many loads of other threads, a load group loads without a claim, and stores nothing. */
const MAX_OTHER_CLAIMS = 3;
/** Its identity is no claim's, nor `Identity.None`, and so it never holds. */
const NO_CLAIM: Claim = { identity: Number.POSITIVE_INFINITY, entry: Identity.None };

const enum State {
  Claiming,
  Loading,
  Overtaken,
  Done,
}

/** A thread's load groups that requests can join, by the name of their claims. */
export type LoadGroups = Map<bigint, LoadGroup>;

export class LoadGroup {
  readonly #groups: LoadGroups;
  readonly #claims: KeyClaims;
  /** Oldest first. */
  readonly #requests = new Set<Request>();
  /** The identities of the claims that it has waited for. */
  readonly #otherClaims = new Set<number>();
  #state = State.Claiming;
  #owner: Request | undefined;
  #load: Load | undefined;
  /** For another thread's load while Claiming, and for the end of its own claim while Loading. */
  #wait: WriteWait | undefined;
  #isWatchingClaim = false;

  private constructor(groups: LoadGroups, claims: KeyClaims) {
    this.#groups = groups;
    this.#claims = claims;
    groups.set(claims.name, this);
    // Not at once: the requests of one task share a load even if they force it, and `load` must find the load group whole.
    Promise.resolve().then(() => this.#run());
  }

  /** Puts the request in the key's load group, or in a new one. */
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
    // Such a request need not wait for what the others are waiting for.
    else if (request.mustOvertake || request.timesOvertaken > 0) this.#wait?.end();
  }

  remove(request: Request): void {
    this.#requests.delete(request);
    request.lists.delete(this);
    if (this.#state === State.Claiming && this.#requests.size === 0) this.#wait?.end();
  }

  /** After Claiming and Loading, no request may join. */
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

  async #claim(): Promise<void> {
    const { cache, key } = this.#claims;
    // Most claims succeed at the first try, which therefore comes without a wait.
    for (let waits = false; this.#state === State.Claiming; waits = true) {
      const wait = waits ? new WriteWait(cache.table, key, LOOK_AGAIN_MS) : undefined;
      this.#wait = wait;
      try {
        await withoutBlocking(cache, () => this.#tryToClaim());
        if (wait && this.#state === State.Claiming) await keepingAlive(wait.ended);
      } finally {
        wait?.end();
      }
    }
  }

  /** Answers the requests that the cache can. Returns the identity of its live entry, which the rest do not want. */
  #answerFromCache(): number {
    const { cache, key } = this.#claims;
    const value = cache.read(key, LookupFlag.Only);
    if (value === undefined) return Identity.None;
    const { identity } = cache;
    for (const request of this.#requests)
      if (!request.mustOvertake && request.unwanted !== identity) request.resolve(value);
    return identity;
  }

  /** The state stays Claiming if another thread's load is under way. */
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
        // As a load that is overtaken from the start: its requests take its value, and it is not aborted.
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

  /** Needed only once a request or a signal is there to be told of an overtaking. It keeps no process alive. */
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

  #overtake(): void {
    if (this.#state !== State.Loading) return;
    this.#close(State.Overtaken);
    for (const request of [...this.#requests]) {
      if (request === this.#owner) continue;
      // After one overtaking, a request is in load groups that began after it was made. It may take the first value of any.
      if (request.timesOvertaken === 0) this.remove(request);
      this.#startAgain(request);
    }
    // Last, since the signal's listeners may use the cache.
    if ((this.#owner as Request).timesOvertaken < MAX_ABORTS) this.#load?.abort();
  }

  #startAgain(request: Request): void {
    request.timesOvertaken++;
    if (request.isRefresh) request.resolve(undefined);
    else if (request.isOpen) LoadGroup.join(this.#groups, request);
  }

  #answer(result: LoadResult): void {
    for (const request of [...this.#requests]) {
      const isOwner = request === this.#owner;
      this.remove(request);
      if (result.kind === 'loaded') {
        // A caller gets a value that was not kept all the same. Only a refresh has nobody to give it to.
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
