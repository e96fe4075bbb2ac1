// The calls about one key's load; assembly/cache/claims.ts has the protocol. The main entry does not import this file.

import { Kind, Scratch, Shape, Status } from '../../../assembly/abi.js';
import type { Reason } from '../../../assembly/cache/abi.js';
import type { Plain } from '../../codec/field.js';
import type { Handle, OpenObjects } from '../objects/objects.js';
import type { CacheTable } from './cache.js';

const NAME = '\0cache:loads';

const claimMaps = new WeakMap<OpenObjects, Handle>();

/** A claim that this thread has made. */
export interface Claim {
  readonly identity: number;
  /** The identity of the key's live entry at that moment, or `Identity.None`. */
  readonly entry: number;
}

export class KeyClaims {
  readonly cache: CacheTable;
  readonly key: Plain;
  /** The same for this cache and key in every opening, and in practice for no other. */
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

  /** Returns the cache's address. */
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

  /** The identity of the claim that holds, or `Identity.None`. It takes no lock. */
  current(): number {
    return this.cache.core.wasm.cacheCurrentClaim(this.#putKey());
  }

  /** See `cacheNeedsRefresh`. */
  needsRefresh(): boolean {
    return this.cache.core.wasm.cacheNeedsRefresh(this.#putKey()) !== 0;
  }

  /** See `cacheClaim`. */
  claim(reason: Reason, unwanted: number): Claim | Status.Present | Status.Busy {
    const { core, handle } = this.cache;
    return this.cache.makingRoom(() => {
      const claims = this.#map().address;
      const status = handle.check(core.wasm.cacheClaim(this.#putKey(), claims, reason, unwanted));
      if (status !== Status.Ok) return status as Status.Present | Status.Busy;
      return { identity: core.view.getFloat64(Scratch.Result, true), entry: core.report(0) };
    });
  }

  /** After a load has failed, puts off a stale entry's next refresh. False if the load had been overtaken. */
  backOff(claim: Claim): boolean {
    const { core, handle } = this.cache;
    return handle.check(core.wasm.cacheBackOff(this.#putKey(), claim.identity)) === Status.Ok;
  }

  /** Call for each claim, once its load has ended, also if it was overtaken or its cache destroyed. */
  release(claim: Claim): void {
    const claims = this.#map();
    claims.check(this.cache.core.wasm.cacheReleaseClaim(claims.address, this.name, claim.identity));
  }
}
