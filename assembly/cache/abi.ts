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
  Hits = 2,
  Misses = 3,
  Evictions = 4,
  Expirations = 5,
}

/** What a lookup does besides finding the entry. */
export const enum Look {
  Only = 0,
  /** Counts a hit or a miss, and marks the entry as used. */
  Use = 1,
  /** Reports the value. */
  Value = 2,
  /** Also finds an entry that has expired but is within the stale time. */
  Stale = 4,
}

export const enum Store {
  Set = 0,
  Add = 1,
  /** The end of a load: stores nothing if the key has been written or deleted since that began. */
  Loaded = 2,
}

/** Which entry `cacheDelete` removes. */
export const enum Removal {
  Any = 0,
  /** For a load that has found nothing. */
  EndOfLoad = 1,
  /** One that has expired. The key's load goes on. */
  Expired = 2,
}

/** What `cacheList` lists. */
export const enum ListScope {
  Live = 0,
  /** Those that have expired too. */
  All = 1,
}
