// Every number that the core (the WebAssembly module) and the bindings (the TypeScript that calls it) must agree on.
// Both compilers read this file, so it holds constant enums and nothing else.

/** Addresses and sizes in shared memory, in bytes unless a member says otherwise. See heap/layout.ts. */
export const enum Layout {
  /** Raise on any change to what is stored in shared memory: handles of other versions are refused. */
  Version = 7,
  /** The size of the heap's header, which includes the static empty tables. */
  HeaderBytes = 8192,
  /** The address of a word that is always 0. A thread waits on it in order to sleep for a fixed time. */
  ZeroWord = 8,
  /** The address of the global epoch, which advances whenever a thread begins to free retired blocks. */
  Epoch = 128,
  /** The address of a counter that is raised and notified when a thread has joined or left the heap. */
  MembershipChanges = 320,
  /**
   * The address of 256 counts of notifications that woke nobody. An atomic in a RefMap's value picks its count by its
   * own address.
   */
  MissedNotices = 3072,
  /** The address of the 1,024 words that watchers sleep on; see map/write/watch.ts. */
  Watches = 4096,
  /** The address of an object that reads as destroyed, whatever kind is expected. Dead handles point at it. */
  ClosedObject = 512,
  /** The offset at which a named object's own data starts. */
  ObjectBody = 64,
  ThreadSlotBytes = 512,
  /** An offset in a thread slot: see `Ownership` in heap/thread.ts. */
  Ownership = 192,
  /** An offset in a thread slot: a count that is odd while the thread has abandoned a call. See sync/call-state.ts. */
  CallState = 264,
  /** An offset in a thread slot: the thread's current lock timeout, a float that its bindings set and only it reads. */
  LockTimeout = 272,
  /**
   * An offset in a thread slot, used if processes share the heap: the address that the thread is blocked on, or 0. The
   * thread sleeps on this word as a futex.
   */
  BlockedOn = 280,
  /** Compaction has spare room beyond `maxBytes`, of `SpareBytes + (maxBytes >> SpareShift)` bytes. */
  SpareBytes = 1048576,
  SpareShift = 5,
  /** The allocator's tables and the table of names take at most `arena size >> AllocatorShift` bytes. */
  AllocatorShift = 6,
  /** Room for the tables of fixed size, and for aligning each region. */
  SlackBytes = 131072,
}

export const enum Limit {
  KeyBytes = 65536,
  ValueBytes = 268435456,
  NameBytes = 1024,
  Threads = 1024,
  /** How many levels of parent workers a thread slot records. */
  Ancestors = 8,
  MinHeapBytes = 262144,
}

/** Offsets in a thread's scratch area, through which the bindings pass arguments and results. */
export const enum Scratch {
  /** A numeric key, or the length of the key in `KeyBytes`. */
  Key = 0,
  /** A numeric value, or the length of the value in `ValueBytes`. */
  Value = 8,
  /** What a conditional write expects to find. Some other calls pass one more argument or result here. */
  Expected = 16,
  /** A numeric result, or a length followed by the address of the bytes. */
  Result = 24,
  /** A number that adds to a status, such as who holds a lock or how far a batch got. */
  Detail = 32,
  /** The address of a RefMap's entry, with `Undo` flags in its low bits. */
  Undo = 40,
  /** The identity of a record, in two 32-bit words, which tells the write that made it. `Hash` is its key's hash. */
  Identity = 48,
  Hash = 56,
  /** The report: eight floats, for calls that return several numbers. */
  Report = 64,
  KeyBytes = 128,
  /** The gap after the longest key leaves room for padding, which the core zeroes. */
  ValueBytes = 65792,
  ValueCapacity = 65536,
  /** From this offset on, the bindings pass nothing: the area is the core's working space. */
  Private = 131328,
  /** If processes share the heap: the thread's asynchronous waits, which others read. See processes/waiters.ts. */
  Waiters = 139264,
  Bytes = 155648,
}

/**
 * A batch is three columns in the scratch area: keys, values and found flags. Numbers have their natural widths. A key
 * of bytes is an offset into `Scratch.ValueBytes` and a length, and its bytes are followed by 16 spare ones.
 */
export const enum Batch {
  Capacity = 1024,
  /** Longer keys are sent one by one, because a key in `Scratch.KeyBytes` must end before the columns begin. */
  KeyBytes = 16384,
  Keys = 32768,
  Values = 40960,
  /** One byte for each key, which says whether the key was found. */
  Found = 49152,
}

/** Offsets in one row of a listing. A key or a value is a number, or a length followed by an address. */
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
  /** Only `mapListColumns` reports this address. Its `Rows` is the address of the column of keys. */
  Values = 3,
}

/** How a call into the core ended. Failures are negative. */
export const enum Status {
  /** The key was absent; for calls without a key, success. */
  Absent = 0,
  Ok = 0,
  Present = 1,
  /** The key is present, and the result points into the heap, so the thread stays pinned until it calls `finish`. */
  Pinned = 2,
  /** The key is present, but its value is not the expected one. */
  Mismatch = 3,
  /** The core must look again. This status never reaches the bindings. */
  Retry = 4,
  /** Another thread's user code is in the way. The report says what to sleep on; see `Sleep`. */
  Busy = 5,
  /** The caller has acquired the mutex, but the previous holder never released it. */
  OwnerDied = 6,
  /** The caller must run a RefMap's `init` callback, or with `MustUninit` its `uninit`. */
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
  /** Set only for a staged record, never for a map: the record's `EntryMetadata` has the fields for expiry. */
  Expiring = 64,
}

/**
 * A sentinel that `mapGet32` and its like return to say that the status is in `Scratch.Detail`. A map that really holds
 * this number, as few do, gets the right answer by that slower path.
 */
export const enum Narrow {
  Unusual = -0x3f5a_c3d7,
}

/** The kinds of write to a map. The code compares them by order. */
export const enum Op {
  Set = 0,
  /** Stores only if the key is absent; otherwise reports the value. */
  Insert = 1,
  Add = 2,
  /** `Remove` and the operations after it never insert. */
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
  /** The entry is still live, but a thread that dropped its reference is checking whether that was the last. */
  Closing = 1,
  Init = 2,
  /** No reference is left, and the entry's owner is about to call `uninit`. */
  Doomed = 3,
  Uninit = 4,
  /** As `Doomed`, but with no owner. Any thread that has the `uninit` callback may adopt the entry. */
  Orphan = 5,
  /** The entry has ended, and any thread may take it out of the map. */
  Gone = 6,
  /**
   * The entry's `init` is still running, in a thread that has detached. That thread ends the entry, or else a waiter
   * whose time is up does.
   */
  Left = 7,
}

/** What a thread asks of a RefMap. */
export const enum AcquireMode {
  /** Takes a reference to a live entry, and does nothing if there is none. */
  Live = 0,
  /** Takes a reference, and creates the entry if there is none. */
  Create = 1,
  /** As `Create`, after a sleep. */
  Resume = 2,
  /** Ends a wait. The caller keeps its reference only if the entry has become live meanwhile. */
  GiveUp = 3,
  /** Removes an entry in `Phase.Left`: the awaited entry, or any under the key if none is awaited. */
  Evict = 4,
}

/** What the current call has gained in a RefMap's entry, and must give up if a stack overflow cuts the call short. */
export const enum Undo {
  Reference = 1,
  /** `Init` and `Uninit` are the duty to run that callback. They count only if the entry's state names this thread. */
  Init = 2,
  Uninit = 4,
}

/** Indexes in the report that comes with `Status.Busy`. */
export const enum Sleep {
  Address = 0,
  Value = 1,
  Progress = 2,
}

/** The kinds of named object. */
export const enum Kind {
  /** Not a kind: asks to open whatever object has the name and type, and to create nothing. */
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
  /** The size of the block that this thread last failed to allocate. */
  WantedBytes = 4,
  /** The id of the reader that kept memory from being freed at that failure, or 0. */
  Reader = 5,
  /** How many threads have been recovered, and calls abandoned. Each may have lost a block or two. */
  Interruptions = 6,
}

/** The state of a thread slot. `Thread` in heap/thread.ts lists the transitions. */
export const enum Life {
  Free = 0,
  Running = 1,
  /** The thread has stopped for good, and its recovery has not finished. */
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
