// The calls into the core about one key's load. A claim is a thread's record that it is loading a key, so that others
// wait for it; assembly/cache/claims.ts has the protocol. The main entry does not import this file.

import { Kind, Scratch, Shape, Status } from '../../../assembly/abi.js';
import type { Reason } from '../../../assembly/cache/abi.js';
import type { Plain } from '../../codec/field.js';
import type { Handle, OpenObjects } from '../objects/objects.js';
import type { CacheTable } from './cache.js';

/** The name of the one map that holds the claims of all of a heap's caches. */
const NAME = '\0cache:loads';

const claimMaps = new WeakMap<OpenObjects, Handle>();

/** A claim that this thread has made. */
export interface Claim {
  readonly identity: number;
  /** The identity of the key's live entry when the claim was made, or `Identity.None`. */
  readonly entry: number;
}

export class KeyClaims {
  readonly cache: CacheTable;
  readonly key: Plain;
  /**
   * A hash of the cache and the key, which is the claim's key. It is the same in every thread, and in practice unique.
   */
  readonly name: bigint;
  readonly #objects: OpenObjects;

  constructor(objects: OpenObjects, cache: CacheTable, key: Plain) {
    const { core, handle } = cache;
    if (core.wasm.objectIsClosed(handle.address)) throw handle.error(Status.Closed);
    this.cache = cache;
    this.key = key;
    this.#objects = objects;
    this.name = core.wasm.cacheClaimName(this.#putKey());
  }

  /** Writes the key to the registers, and returns the cache's address. */
  #putKey(): number {
    this.cache.table.putKey(this.key);
    return this.cache.handle.address;
  }

  #map(): Handle {
    const description = { kind: Kind.Map, type: 'map<u64, bytes>', shape: Shape.WideKey | Shape.RecordValue };
    const handle = claimMaps.get(this.#objects) ?? this.#objects.open(NAME, this.cache.handle.label, description);
    claimMaps.set(this.#objects, handle);
    return handle;
  }

  /** The identity of the key's valid claim, or `Identity.None`. It takes no lock. */
  current(): number {
    return this.cache.core.wasm.cacheCurrentClaim(this.#putKey());
  }

  /** Whether a claim for `Reason.Refresh` would succeed. It takes no lock. */
  needsRefresh(): boolean {
    return this.cache.core.wasm.cacheNeedsRefresh(this.#putKey()) !== 0;
  }

  /**
   * Claims the key's load for this thread. Returns `Status.Present` instead if there is a live entry whose identity is
   * not `unwanted`, and `Status.Busy` if another load is under way or no refresh is due.
   */
  claim(reason: Reason, unwanted: number): Claim | Status.Present | Status.Busy {
    const { core, handle } = this.cache;
    return this.cache.makingRoom(() => {
      const claims = this.#map().address;
      const status = handle.check(core.wasm.cacheClaim(this.#putKey(), claims, reason, unwanted));
      if (status !== Status.Ok) return status as Status.Present | Status.Busy;
      return { identity: core.view.getFloat64(Scratch.Result, true), entry: core.report(0) };
    });
  }

  /** After a load has failed, delays the stale entry's next refresh. False if the claim was no longer valid. */
  backOff(claim: Claim): boolean {
    const { core, handle } = this.cache;
    return handle.check(core.wasm.cacheBackOff(this.#putKey(), claim.identity)) === Status.Ok;
  }

  /**
   * Call this for every claim once its load has ended, even if the claim is no longer valid or its cache is destroyed.
   */
  release(claim: Claim): void {
    const claims = this.#map();
    claims.check(this.cache.core.wasm.cacheReleaseClaim(claims.address, this.name, claim.identity));
  }
}
