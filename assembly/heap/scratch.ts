// Each thread's scratch area in shared memory. It holds the core's working space, and the fields through which the
// bindings pass arguments and results. Those fields are called registers; `Scratch` in abi.ts lists them.

import { Scratch } from '../abi';
import { Region } from './layout';

/** For each kind of slab, the page of the slab from which this thread last allocated. */
const SLAB_HINTS: usize = Scratch.Private;
/** The queue of the search for a displacement path. */
const SEARCH_QUEUE: usize = Scratch.Private + 256;
/** The digests of one group of a batch. */
const DIGESTS: usize = Scratch.Private + 4096;

export class Registers {
  @inline static get keyBytes(): usize {
    return Region.scratch + Scratch.KeyBytes;
  }
  @inline static get valueBytes(): usize {
    return Region.scratch + Scratch.ValueBytes;
  }
  @inline static get slabHints(): usize {
    return Region.scratch + SLAB_HINTS;
  }
  @inline static get digests(): usize {
    return Region.scratch + DIGESTS;
  }
  @inline static get searchQueue(): usize {
    return Region.scratch + SEARCH_QUEUE;
  }

  /** Reads at the width that the bindings wrote, which also lets the processor forward the store. */
  @inline static read(register: Scratch, wide: bool): u64 {
    const address = Region.scratch + register;
    return wide ? load<u64>(address) : <u64>load<u32>(address);
  }

  @inline static setKeyLength(bytes: u32): void {
    store<u32>(Region.scratch, bytes, Scratch.Key);
  }

  @inline static setResult(bits: u64): void {
    store<u64>(Region.scratch, bits, Scratch.Result);
  }

  @inline static setIdentity(identity: u64, hash: u64): void {
    store<u64>(Region.scratch, identity, Scratch.Identity);
    store<u32>(Region.scratch, <u32>hash, Scratch.Hash);
  }

  @inline static setUndo(undo: usize): void {
    store<u32>(Region.scratch, <u32>undo, Scratch.Undo);
  }

  @inline static setDetail(detail: u32): void {
    store<u32>(Region.scratch, detail, Scratch.Detail);
  }

  @inline static report(index: u32, value: f64): void {
    store<f64>(Region.scratch + (index << 3), value, Scratch.Report);
  }
}

/** Packs a run of bytes into one result: its length in the low half, and its address in the high half. */
export function span(address: usize, length: u32): u64 {
  return ((<u64>address) << 32) | length;
}

/** Copies whole 8-byte words. For short runs this beats `memory.copy`, which calls the runtime. */
export function copyWords(to: usize, from: usize, bytes: u32): void {
  if (bytes > 256) memory.copy(to, from, (bytes + 7) & ~7);
  else for (let i: u32 = 0; i < bytes; i += 8) store<u64>(to + i, load<u64>(from + i));
}

export class Words {
  /** Compares two runs that are both padded with zeros to whole 8-byte words. */
  @inline static same(a: usize, b: usize, bytes: u32): bool {
    let difference: u64 = 0;
    for (let i: u32 = 0; i < bytes; i += 8) difference |= load<u64>(a + i) ^ load<u64>(b + i);
    return difference === 0;
  }
}
