// Single-key reads.

import { Shape, Status } from '../abi';
import { Epoch } from '../heap/epoch';
import { CLOSED_ROOT, Named } from '../heap/names';
import { Registers, span } from '../heap/scratch';
import { Hash } from './hash';
import { Lookup } from './lookup';
import { Record } from './record';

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
    const key = Lookup.registerKey(map, shape);
    const hash = Hash.of(map, key);
    Epoch.pin();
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
}

export function mapGet(map: Named): Status {
  const shape = <Shape>map.shape;
  // Strings are worth a copy of the code in which the columns' widths are constants.
  if (shape & Shape.RecordKey) return Read.run(map, Shape.RecordKey | (shape & Shape.RecordValue));
  return Read.run(map, shape & ~Shape.RecordKey);
}

/** For 32-bit keys and values. Returns the value; -1 if it is absent, -2 if the map is destroyed. */
export function mapGet32(map: Named, key: u32): f64 {
  const hash = Hash.of(map, key);
  Epoch.pin();
  const root = map.root.load();
  const found = Lookup.find(root, Shape.Narrow, key, hash);
  Epoch.unpin();
  if (found) return <f64>(<u32>Lookup.found);
  return root === CLOSED_ROOT ? -2 : -1;
}
