// Single-key reads.

import { Shape, Status } from '../abi';
import { Epoch } from '../heap/epoch';
import { Header } from '../heap/layout';
import { CLOSED_ROOT, Named } from '../heap/names';
import { Registers, span } from '../heap/scratch';
import { Thread } from '../heap/thread';
import { Directory } from './directory';
import { Hash } from './hash';
import { Lookup } from './lookup';
import { Record } from './record';
import { Locate } from './segment';

export class Read {
  /** The value that a value column stands for: a number, or the span of its bytes. */
  @inline static value(shape: Shape, column: u64): u64 {
    if (shape & Shape.RecordValue) return span(Record.at(column).value, Record.at(column).valueBytes);
    return shape & Shape.RecordKey ? Record.at(column).number.load() : column;
  }

  @inline static miss(root: u32): Status {
    return root === CLOSED_ROOT ? Status.Closed : Status.Absent;
  }

  /** Looks up the key in the registers. For a value in a record, the thread stays pinned. */
  @inline static run(map: Named, shape: Shape): Status {
    Lookup.padRegisterKey(shape);
    // Pinning drains the small stores that wrote the key, which the hash's wide loads would stall on.
    Epoch.pin();
    const key = Lookup.paddedRegisterKey(map, shape);
    const hash = Hash.of(map, key);
    const root = map.root.load();
    let status = Read.miss(root);
    if (Lookup.find(root, shape, key, hash)) {
      Registers.setResult(Read.value(shape, Lookup.found));
      if (shape & Shape.RecordValue) return Status.Pinned;
      status = Status.Present;
    }
    Epoch.unpin();
    return status;
  }

  /** Reports the identity of the key's record. With `fetch` it also reports the value, as `run` does. */
  @inline static identify(map: Named, shape: Shape, fetch: bool): Status {
    Lookup.padRegisterKey(shape);
    Epoch.pin();
    const key = Lookup.paddedRegisterKey(map, shape);
    const hash = Hash.of(map, key);
    const root = map.root.load();
    let status = Read.miss(root);
    if (Lookup.find(root, shape, key, hash)) {
      Registers.setIdentity(Record.at(Lookup.found).identity, hash);
      if (fetch) {
        Registers.setResult(Read.value(shape, Lookup.found));
        return Status.Pinned;
      }
      status = Status.Present;
    }
    Epoch.unpin();
    return status;
  }
}

export function mapIdentify(map: Named, fetch: bool): Status {
  return Read.identify(map, map.shape, fetch);
}

/** `mapIdentify`, compiled for a key of bytes. */
export function mapIdentifyText(map: Named, keyBytes: u32): Status {
  Registers.setKeyLength(keyBytes);
  return Read.identify(map, Shape.RecordKey | Shape.RecordValue, false);
}

/**
 * As `mapGet` for a value of bytes, but under a read section, which lasts through the user's callback and
 * its calls. It begins one if asked to, and the caller ends that.
 */
export function mapView(map: Named, beginSection: bool): Status {
  const shape = <Shape>map.shape;
  Lookup.padRegisterKey(shape);
  if (beginSection) Thread.current.section.store(Header.epoch.load());
  const key = Lookup.paddedRegisterKey(map, shape);
  const root = map.root.load();
  if (!Lookup.find(root, shape, key, Hash.of(map, key))) return Read.miss(root);
  Registers.setResult(Read.value(Shape.RecordValue, Lookup.found));
  return Status.Present;
}

export function mapGet(map: Named): Status {
  return Read.run(map, map.shape);
}

/** `mapGet`, compiled for a key of bytes and a numeric value. */
export function mapGetText(map: Named, keyBytes: u32): Status {
  Registers.setKeyLength(keyBytes);
  return Read.run(map, Shape.RecordKey);
}

/** For 32-bit keys and values. Returns the value; -1 if it is absent, -2 if the map is destroyed. */
export function mapGet32(map: Named, key: u32): f64 {
  const hash = Hash.of(map, key);
  Epoch.pin();
  const root = map.root.load();
  const home = Locate.home(Directory.lookup(root, hash), hash);
  const state = home.state.load();
  // With all else out of line, the common cases spill no register. Each instruction saved lets the
  // processor reach the next call's cache miss sooner.
  if (Lookup.trySuggestion(home, state, Shape.Narrow, key)) {
    const value = <u32>Lookup.found;
    Epoch.unpin();
    return <f64>value;
  }
  if (root === CLOSED_ROOT || !Lookup.tryMiss(home, state, Shape.Narrow, key, hash)) return finishGet32(map, key);
  Epoch.unpin();
  return -1;
}

function finishGet32(map: Named, key: u32): f64 {
  const root = map.root.load();
  const found = Lookup.find(root, Shape.Narrow, key, Hash.of(map, key));
  Epoch.unpin();
  if (found) return <f64>(<u32>Lookup.found);
  return root === CLOSED_ROOT ? -2 : -1;
}
