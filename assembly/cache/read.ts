// Reading a cache. A hit writes only the thread's own counter, and the entry's count of uses if that is not yet at its
// limit.

import { Listing, Scratch, Shape, Status } from '../abi';
import { Epoch } from '../heap/epoch';
import { Region, roundUp } from '../heap/layout';
import { CLOSED_ROOT, Named } from '../heap/names';
import { Registers } from '../heap/scratch';
import { Hash } from '../map/layout/hash';
import { Record } from '../map/layout/record';
import { Listed, ListedRow, mapList } from '../map/list/cursor';
import { Lookup } from '../map/read/lookup';
import { Read } from '../map/read/read';
import { CacheCounter, ListScope, LookupFlag } from './abi';
import { listClaimedKeys } from './claims';
import { hasPassed, keptTime, time, timeFrom } from './clock';
import { Cache, EntryMetadata } from './layout';

/** Reports in `Scratch.Expected` the milliseconds that an entry has left. For a stale entry they are 0 or fewer. */
export function reportRemaining(milliseconds: f64): void {
  store<f64>(Region.scratch, milliseconds, Scratch.Expected);
}

class Get {
  /** Looks up the key in `Registers`, and reports its identity. If it reports bytes, the thread stays pinned. */
  @inline static run(map: Named, shape: Shape, flags: LookupFlag, reading: f64): Status {
    Lookup.padRegisterKey(shape);
    Epoch.pin();
    const key = Lookup.paddedRegisterKey(map, shape);
    const hash = Hash.of(map, key);
    const root = map.root.load();
    const cache = Cache.of(map);
    let status = Read.miss(root);
    if (Lookup.find(root, shape, key, hash)) {
      const record = Record.at(Lookup.found);
      const metadata = EntryMetadata.of(record);
      const moment = metadata.expires === Infinity ? 0 : flags & LookupFlag.KeptTime ? keptTime() : timeFrom(reading);
      if (
        !hasPassed(metadata.expires, moment) ||
        (flags & LookupFlag.Stale && moment < metadata.expires + cache.staleTtl)
      ) {
        if (flags & LookupFlag.Use) metadata.countUse();
        // A lookup that counts as a use does not need the remaining time, which might cost it another cache line.
        if (!(flags & LookupFlag.Use)) reportRemaining(metadata.remainingAt(moment));
        Registers.setIdentity(record.identity, hash);
        Registers.setResult(
          cache.numbers < 0 ? Read.value(Shape.RecordValue, record.address) : load<u64>(record.value),
        );
        status = flags & LookupFlag.Value && cache.numbers < 0 ? Status.Pinned : Status.Present;
      }
    }
    if (flags & LookupFlag.Use && root !== CLOSED_ROOT)
      cache.count(status === Status.Absent ? CacheCounter.Misses : CacheCounter.Hits);
    if (status !== Status.Pinned) Epoch.unpin();
    return status;
  }
}

export function cacheGet(map: Named, flags: LookupFlag, reading: f64): Status {
  return Get.run(map, map.shape, flags, reading);
}

/** `cacheGet`, compiled for a key of bytes. */
export function cacheGetText(map: Named, flags: LookupFlag, reading: f64, keyBytes: u32): Status {
  Registers.setKeyLength(keyBytes);
  return Get.run(map, Shape.RecordKey, flags, reading);
}

export function metadataOf(row: ListedRow): EntryMetadata {
  return changetype<EntryMetadata>(<usize>(row.value >> 32) + roundUp(<u32>row.value, 8));
}

/** As `mapList`, for the entries in `scope`. In place of a position, each row has its entry's milliseconds left. */
export function cacheList(map: Named, from: u32, maxRows: u32, scope: ListScope): Status {
  if (scope === ListScope.Loads) return listClaimedKeys(map, from, maxRows);
  const status = mapList(map, from, maxRows);
  const moment = time();
  let kept: u32 = 0;
  for (let index: u32 = 0; index < Listed.count; index++) {
    const row = ListedRow.at(Listed.rows, index);
    const metadata = metadataOf(row);
    if (hasPassed(metadata.expires, moment) && scope === ListScope.Live) continue;
    const to = ListedRow.at(Listed.rows, kept++);
    to.key = row.key;
    to.value = Cache.of(map).numbers < 0 ? row.value : load<u64>(<usize>(row.value >> 32));
    store<f64>(changetype<usize>(to), metadata.remainingAt(moment), offsetof<ListedRow>('position'));
  }
  Registers.report(Listing.Count, <f64>kept);
  return status;
}
