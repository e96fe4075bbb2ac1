// As ../abi.ts, for caches.

/** Indexes of floats: in the report, for creating a cache, and afterwards at the start of its extra bytes. */
export const enum CacheLimit {
  Max = 0,
  MaxBytes = 1,
  Ttl = 2,
  StaleTtl = 3,
  /** The `Shape` of a numeric value, or -1. */
  Numbers = 4,
}

/** Indexes in the report of `cacheStats`. */
export const enum CacheCount {
  Size = 0,
  Bytes = 1,
  Evictions = 2,
  Expirations = 3,
}

/** What each thread counts for itself. */
export const enum CacheCounter {
  Hits = 0,
  Misses = 1,
  StaleHits = 2,
  Loads = 3,
  LoadFailures = 4,
}

/** In place of a record's identity: there is no such record. */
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

export const enum Store {
  Set = 0,
  Add = 1,
  /** The end of a load: stores nothing unless the load's claim, whose identity is given, still holds. */
  Loaded = 2,
  /** Stores nothing if there is a live entry. */
  Insert = 3,
  /** Gives a live entry a new expiry, after its own `ttl` if the one that is given is 0. No record is staged. */
  Touch = 4,
}

/** Which entry `cacheDelete` removes. */
export const enum Removal {
  Any = 0,
  /** As `Any`, if the live entry has the identity that is given. That is `Identity.None` if there must be none. */
  Unchanged = 1,
  /** For a load that has nothing to store, as `Store.Loaded`. */
  EndOfLoad = 2,
  /** One that has expired. The key's load goes on. */
  Expired = 3,
}

/** Why a thread claims a key's load. */
export const enum Reason {
  /** A caller waits for the value. */
  Miss = 0,
  /** The entry is stale. No claim is made while failed refreshes are being backed off. */
  Refresh = 1,
  /** Whatever the entry, and in place of any load that is under way. */
  Force = 2,
}

/** What `cacheList` lists. */
export const enum ListScope {
  Live = 0,
  /** Those that have expired too. */
  All = 1,
  /** No entries, but the keys whose loads are under way. */
  Loads = 2,
}
