// Every number that the core and the bindings must agree on. Both compilers read this file, so it
// holds constant enums and nothing else.

export const enum Layout {
  /** Raise on any change to what is stored in shared memory: handles of other versions are refused. */
  Version = 6,
  /** The heap's header and the static empty tables. */
  HeaderBytes = 8192,
  /** A word that is always 0, to sleep on. */
  ZeroWord = 8,
  /** The epoch, in the header. It advances whenever a thread sets about freeing what it has retired. */
  Epoch = 128,
  /** A word in the header that is notified when a thread has joined or left. */
  MembershipChanges = 320,
  /** 256 counts of notifications that woke nobody, by the address of an atomic in a RefMap's value. */
  MissedNotices = 3072,
  /** 1,024 words that watchers sleep on; see map/write/watch.ts. */
  Watches = 4096,
  /** An object of every kind that is always destroyed; the bindings point dead handles at it. */
  ClosedObject = 512,
  /** Where a named object's own data starts. */
  ObjectBody = 64,
  ThreadSlotBytes = 512,
  /** In a thread's slot: see `Ownership` in heap/thread.ts. */
  Ownership = 192,
  /** In a thread's slot: a count that is odd while the thread has abandoned a call. See sync/call-state.ts. */
  CallState = 264,
  /** In a thread's slot: its lock timeout at present, as a float. Only that thread uses it, and its bindings set it. */
  LockTimeout = 272,
  /** In a thread's slot, if processes share the heap: the address that it is blocked on, or 0. It is a futex. */
  BlockedOn = 280,
  /** Beyond `maxBytes`, blocks that are being moved have this much room, and `maxBytes` shifted right by the next. */
  SpareBytes = 1048576,
  SpareShift = 5,
  /** The allocator's tables and that of names take at most the arena's size shifted right by this. */
  AllocatorShift = 6,
  /** For the tables of fixed size, and for aligning each region. */
  SlackBytes = 131072,
}

export const enum Limit {
  KeyBytes = 65536,
  ValueBytes = 268435456,
  NameBytes = 1024,
  Threads = 1024,
  /** How many levels of nested workers a thread's slot records. */
  Ancestors = 8,
  MinHeapBytes = 262144,
}

/** Offsets in a thread's scratch area, through which the bindings pass arguments and results. */
export const enum Scratch {
  /** A numeric key, or the length of the key in `KeyBytes`. */
  Key = 0,
  /** A numeric value, or the length of the value in `ValueBytes`. */
  Value = 8,
  Expected = 16,
  /** A numeric result, or a length followed by the address of the bytes. */
  Result = 24,
  /** Says more about a status: who holds a lock, how far a batch got. */
  Detail = 32,
  /** An entry's address, with `Undo` in its low bits. */
  Undo = 40,
  /** Which write made a record, in two words; and the hash of its key. */
  Identity = 48,
  Hash = 56,
  /** Eight numbers, for calls that report several. */
  Report = 64,
  KeyBytes = 128,
  /** Keys are followed by padding, which the core zeroes. */
  ValueBytes = 65792,
  ValueCapacity = 65536,
  /** From here on the area is the core's own. */
  Private = 131328,
  /** If processes share the heap: what the thread is waiting for, where others can see it. See processes/waiters.ts. */
  Waiters = 139264,
  Bytes = 155648,
}

/**
 * A batch is three columns in the scratch area; numbers have their natural widths. A key of bytes is
 * an offset in the value's bytes and a length, and is followed there by 16 spare bytes.
 */
export const enum Batch {
  Capacity = 1024,
  /** Longer keys go one by one, since a key's bytes must end before the columns. */
  KeyBytes = 16384,
  Keys = 32768,
  Values = 40960,
  /** One byte a key. */
  Found = 49152,
}

/** One entry of a listing. Keys and values are numbers, or a length followed by an address. */
export const enum Row {
  Key = 0,
  Value = 8,
  Position = 16,
  Bytes = 24,
}

/** Indexes in the report of `mapList`. */
export const enum Listing {
  Rows = 0,
  Count = 1,
  End = 2,
  /** From `mapListColumns`, whose `Rows` are the keys. */
  Values = 3,
}

export const enum Status {
  /** The key was absent; for calls without a key, success. */
  Absent = 0,
  Ok = 0,
  Present = 1,
  /** Present, and the result points into the heap: the thread stays pinned until `unpin`. */
  Pinned = 2,
  /** Present, with another value than expected. */
  Mismatch = 3,
  /** Never leaves the core. */
  Retry = 4,
  /** Another thread's user code is in the way; the report says what to sleep on. */
  Busy = 5,
  /** The mutex is acquired, and its last holder never released it. */
  OwnerDied = 6,
  MustInit = 7,
  MustUninit = 8,
  /** A cache's entry was there, but stale. */
  Stale = 9,
  Closed = -1,
  HeapFull = -2,
  LockTimeout = -3,
  ThreadLimit = -4,
  TypeMismatch = -5,
  Deadlock = -6,
}

/** How a map stores its keys and values. With no flag, both are 32-bit numbers. */
export const enum Shape {
  Narrow = 0,
  WideKey = 1,
  WideValue = 2,
  RecordKey = 4,
  RecordValue = 8,
  /** `add` is a floating-point addition. */
  Float = 16,
  /** Each record ends with a cache's `EntryMetadata`. */
  Cached = 32,
  /** Not a map's, but a staged record's: its `EntryMetadata` has the part that only an entry that expires needs. */
  Expiring = 64,
}

/** What `mapGet32` returns for all but a value; and for that one value, which few maps hold. */
export const enum Narrow {
  Unusual = -0x3f5a_c3d7,
}

export const enum Op {
  Set = 0,
  /** Stores only if the key is absent; otherwise reports the value. */
  Insert = 1,
  Add = 2,
  /** This and the later operations never insert. */
  Remove = 3,
  Take = 4,
  ReplaceIf = 5,
  RemoveIf = 6,
}

export const enum AtomicOp {
  Add = 0,
  Load = 1,
  Exchange = 2,
  CompareExchange = 3,
  And = 4,
  Or = 5,
  Xor = 6,
}

/** Where a RefMap's entry is in its life; see refmap/entry.ts. */
export const enum Phase {
  Live = 0,
  /** Still live: a thread that dropped its reference is checking whether it was the last. */
  Closing = 1,
  Init = 2,
  /** Its owner is about to call `uninit`. */
  Doomed = 3,
  Uninit = 4,
  /** Doomed, with no owner: any thread that has the callback may adopt it. */
  Orphan = 5,
  /** Any thread may take it out of the map. */
  Gone = 6,
  /** Its `init` runs on, in a thread that has detached. That thread ends it, or a waiter whose time is up. */
  Left = 7,
}

/** What a thread asks of a RefMap. */
export const enum AcquireMode {
  /** A reference to a live entry, or nothing. */
  Live = 0,
  Create = 1,
  /** As `Create`, after a sleep. */
  Resume = 2,
  /** An end to a wait: the reference if the entry has come alive meanwhile, or nothing. */
  GiveUp = 3,
  /** An end to an entry that is `Phase.Left`: the awaited one, or any if none is awaited. */
  Evict = 4,
}

/** What the call under way has in a RefMap's entry, and must give up if it is cut short. */
export const enum Undo {
  Reference = 1,
  /** The duty to run that callback, if the entry's state names this thread. */
  Init = 2,
  Uninit = 4,
}

/** Indexes in the report that comes with `Status.Busy`. */
export const enum Sleep {
  Address = 0,
  Value = 1,
  Progress = 2,
}

export const enum Kind {
  /** Opens whatever has the name and type, and creates nothing. */
  Existing = 0,
  Map = 1,
  RefMap = 2,
  Atomic = 3,
  Flag = 4,
  RefCount = 5,
  Mutex = 6,
  Cell = 7,
  /** Zeroed memory, for the diagnostics. */
  Block = 8,
  Cache = 9,
}

/** Indexes in the report of `heapStats`. */
export const enum HeapStat {
  UsedBytes = 0,
  RetiredBytes = 1,
  Threads = 2,
  MaxBytes = 3,
  /** Of this thread's last failure for want of room: the block's size, and the reader that was in the way, or 0. */
  WantedBytes = 4,
  Reader = 5,
  /** How many threads have been recovered, and calls abandoned. Each may have lost a block or two. */
  Interruptions = 6,
}

/** The state of a thread slot. */
export const enum Life {
  Free = 0,
  Running = 1,
  /** Stopped for good; recovery has not finished. */
  Dead = 2,
}

/** Indexes in the report of `threadDescribe`. */
export const enum ThreadStat {
  Id = 0,
  Life = 1,
  HostId = 2,
  IsTracked = 3,
}

/** Indexes in the report of `mapStats`. */
export const enum MapStat {
  Size = 0,
  Slots = 1,
  Segments = 2,
  Bytes = 3,
  Displacements = 4,
  Splits = 5,
  Merges = 6,
  ChainBuckets = 7,
}

/** The checked build can swap a map's hash for a poor one. */
export const enum HashMode {
  Seeded = 0,
  Identity = 1,
  Constant = 2,
}

/** What the library counts about itself, per thread. */
export const enum Event {
  Split = 0,
  Displacement = 1,
  LockWait = 2,
  Recovery = 3,
  HeapFull = 4,
  Compaction = 5,
}

/** Indexes in the report of `objectNext`. */
export const enum ObjectStat {
  Kind = 0,
  Name = 1,
  NameBytes = 2,
  Type = 3,
  TypeBytes = 4,
  Holder = 5,
}

/** Indexes in the report of `threadActivity`. */
export const enum Activity {
  InCall = 0,
  InReadSection = 1,
  Locking = 2,
  WaitsFor = 3,
}
