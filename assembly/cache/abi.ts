// The numbers that the core and the bindings must agree on for caches. The rules of ../abi.ts apply.

/**
 * Indexes of a cache's settings, which are floats. The bindings pass them in `Scratch.Report` to create a cache, which
 * then keeps them at the start of its extra bytes.
 */
export const enum CacheLimit {
  Max = 0,
  MaxBytes = 1,
  Ttl = 2,
  StaleTtl = 3,
  /** The `Shape` of the values if they are numbers, or else -1. */
  Numbers = 4,
}

/** Indexes in the report of `cacheStats`. */
export const enum CacheCount {
  Size = 0,
  Bytes = 1,
  Evictions = 2,
  Expirations = 3,
}

/** The counters of a cache that each thread keeps for itself. */
export const enum CacheCounter {
  Hits = 0,
  Misses = 1,
  StaleHits = 2,
  Loads = 3,
  LoadFailures = 4,
}

/** Stands in for a record's identity when there is no such record. */
export const enum Identity {
  None = -1,
}

/** What a lookup does besides finding the entry. */
export const enum LookupFlag {
  Only = 0,
  /** Counts a hit or a miss, and marks the entry as used. */
  Use = 1,
  /** Reports the value. */
  Value = 2,
  /** Also finds an entry that has expired but is within the stale time. */
  Stale = 4,
  /** Judges expiry by the time of the thread's last `cacheKeepTime`. */
  KeptTime = 8,
}

/** How `cacheStore` treats the key's current entry. */
export const enum Store {
  Set = 0,
  Add = 1,
  /** Ends a load. It stores nothing unless the load's claim, whose identity is given, still holds. */
  Loaded = 2,
  /** Stores nothing if there is a live entry. */
  Insert = 3,
  /** Gives a live entry a new expiry; a `ttl` of 0 means the entry's own. The caller stages no record. */
  Touch = 4,
}

/** Which entry `cacheDelete` removes. */
export const enum Removal {
  Any = 0,
  /** As `Any`, but only if the live entry has the given identity. `Identity.None` requires that none is live. */
  Unchanged = 1,
  /** Ends a load that has nothing to store. As with `Store.Loaded`, the load's claim must still hold. */
  EndOfLoad = 2,
  /** Only an entry that has expired. Any load of the key goes on. */
  Expired = 3,
}

/** Why a thread claims a key's load. */
export const enum Reason {
  /** A caller waits for the value. */
  Miss = 0,
  /** The entry is stale. No claim is made while failed refreshes are being backed off. */
  Refresh = 1,
  /** The claim is made whatever the entry, and replaces that of any load under way. */
  Force = 2,
}

/** What `cacheList` lists. */
export const enum ListScope {
  Live = 0,
  /** The live entries, and also those that have expired. */
  All = 1,
  /** No entries, but the keys whose loads are under way. */
  Loads = 2,
}
