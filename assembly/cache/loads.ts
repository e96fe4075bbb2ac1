// Loads under way are the `init`s of one RefMap, which gives `fetch` its single turn and its survival of a
// death. A write or a delete marks its key's load there, so that the older value is not stored after it.

import { Scratch, Shape } from '../abi';
import { Named } from '../heap/names';
import { Registers } from '../heap/scratch';
import { Hash, hashOf } from '../map/hash';
import { Lookup } from '../map/lookup';
import { Record } from '../map/record';
import { Entry } from '../refmap/entry';
import { Cache } from './layout';

/** 64 bits of the key in the registers, so that no load in practice waits for another key's. */
function loadKey(map: Named, loads: Named, hash: u64): u64 {
  if (!(map.shape & Shape.RecordKey)) return hash;
  return hash ^ Hash.digest(loads, Registers.keyBytes, <u32>Registers.read(Scratch.Key, false));
}

/** Call before a load. The result is its key in the RefMap. Returns the count of clears, for its end. */
export function cacheBeginLoad(map: Named, loads: Named): u32 {
  const cache = Cache.of(map);
  if (!cache.loads.load()) cache.loads.store(changetype<u32>(loads));
  Registers.setResult(loadKey(map, loads, hashOf(map, Lookup.registerKey(map, map.shape))));
  return cache.clears.load();
}

/** The load of the key in the registers, or null. The caller is pinned. */
export function findLoad(map: Named, hash: u64): Entry | null {
  const loads = changetype<Named | null>(Cache.of(map).loads.load());
  if (!loads) return null;
  const key = loadKey(map, loads, hash);
  if (!Lookup.call(loads.root.load(), loads.shape, key, hashOf(loads, key))) return null;
  return changetype<Entry>(Record.at(Lookup.found).value);
}
