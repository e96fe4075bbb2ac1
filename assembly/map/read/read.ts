// Single-key reads.

import { Narrow, Shape, Status } from '../../abi';
import { Epoch } from '../../heap/epoch';
import { Header } from '../../heap/layout';
import { CLOSED_ROOT, Named } from '../../heap/names';
import { Registers, span } from '../../heap/scratch';
import { Thread } from '../../heap/thread';
import { OCCUPIED } from '../layout/bucket';
import { Directory } from '../layout/directory';
import { Hash } from '../layout/hash';
import { Record } from '../layout/record';
import { Locate } from '../layout/segment';
import { Lookup } from './lookup';

export class Read {
  /** The value that a slot's value column stands for: a number, or the length and address of its bytes. */
  @inline static value(shape: Shape, column: u64): u64 {
    if (shape & Shape.RecordValue) return span(Record.at(column).value, Record.at(column).valueBytes);
    return shape & Shape.RecordKey ? Record.at(column).number.load() : column;
  }

  @inline static miss(root: u32): Status {
    return root === CLOSED_ROOT ? Status.Closed : Status.Absent;
  }

  /** Looks up the key in `Registers`. If the value is bytes, the result points at them and the thread stays pinned. */
  @inline static run(map: Named, shape: Shape): Status {
    Lookup.padRegisterKey(shape);
    // Pinning first drains the small stores that wrote the key, on which the hash's wide loads would stall.
    Epoch.pin();
    const key = Lookup.paddedRegisterKey(map, shape);
    const hash = Hash.of(map, key);
    const root = map.root.load();
    let status = Read.miss(root);
    if (Lookup.call(root, shape, key, hash)) {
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
    if (Lookup.call(root, shape, key, hash)) {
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
 * As `mapGet` for a value of bytes, but protected by a read section instead of a pin, because a read section can last
 * through the user's callback and its calls. With `beginSection` it begins one, which the caller must end.
 */
export function mapView(map: Named, beginSection: bool): Status {
  const shape = <Shape>map.shape;
  Lookup.padRegisterKey(shape);
  if (beginSection) Thread.current.section.store(Header.epoch.load());
  const key = Lookup.paddedRegisterKey(map, shape);
  const root = map.root.load();
  if (!Lookup.call(root, shape, key, Hash.of(map, key))) return Read.miss(root);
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

/**
 * `mapGet` for 32-bit keys and values. Returns the value's bits, or `Narrow.Unusual` with the status in
 * `Scratch.Detail`. A lookup in a large map is one cache miss, and each instruction saved here lets the processor reach
 * the next call's miss sooner. So this function repeats the body of `Lookup.trySuggestion`, and keeps every other case
 * out of line.
 */
export function mapGet32(map: Named, key: u32): u32 {
  const hash = Hash.of(map, key);
  const pin = Thread.current.pin;
  pin.store(Header.epoch.load());
  const root = map.root.load();
  const home = Locate.home(Directory.lookup(root, hash), hash);
  const state = home.state.load();
  const slots = home.suggest(Shape.Narrow, key) & <u32>state & OCCUPIED;
  if (slots) {
    const slot = ctz(slots);
    if (<u32>home.loadKey(Shape.Narrow, slot) === key) {
      const value = <u32>home.loadValue(Shape.Narrow, slot);
      if (home.state.load() === state && value !== <u32>Narrow.Unusual) {
        pin.store(0);
        return value;
      }
    }
  } else if (Lookup.tryMiss(home, state, Shape.Narrow, key, hash)) {
    pin.store(0);
    Registers.setDetail(Read.miss(root));
    return Narrow.Unusual;
  }
  return finishGet32(map, key);
}

function finishGet32(map: Named, key: u32): u32 {
  const root = map.root.load();
  const found = Lookup.call(root, Shape.Narrow, key, Hash.of(map, key));
  Epoch.unpin();
  Registers.setDetail(found ? Status.Present : Read.miss(root));
  return found ? <u32>Lookup.found : Narrow.Unusual;
}
