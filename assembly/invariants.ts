// What the checked build asserts. The enum is not `const`, so that the bindings can print the names.

export enum Invariant {
  UnlockedByItsHolder,
  PinnedWhileReading,
  FreedBlockIsAllocated,
  PagesAreClaimed,
  SlotIsFree,
  RecordIsLive,
  JournalIsClear,
  FreeListMatchesCount,
  ReachableBlockIsAllocated,
  BlockHasOneOwner,
  DirectoryMatchesSegments,
  KeyIsInItsSegment,
  KeyIsFoundInItsSlot,
  KeyMatchesItsHash,
  CountMatchesSlots,
  NoLockIsHeld,
  ReferenceIsHeld,
  EntryIsQueued,
  DeadlinesAreInOrder,
  TotalsMatchEntries,
}
