// A record holds an entry whose key or value does not fit in a bucket: a 16-byte header, the key's bytes padded with
// zeros to a multiple of 8, and then the value's bytes. A record is complete before a bucket points to it. After that
// only a numeric value changes, atomically, or the stale mark in a cache's metadata, and both change under the lock of
// the bucket that points to the record. So a copy can take the record's place; see ../memory/evacuate.ts.

import { Limit, Scratch, Shape } from '../../abi';
import { allocate, Purpose } from '../../heap/allocator';
import { Header, LINE, roundUp } from '../../heap/layout';
import { copyWords, Registers, Words } from '../../heap/scratch';
import { Invariant } from '../../invariants';
import { field, Word, word32 } from '../../sync/atomic';
import { CHECKED, Check } from '../../sync/check';

/** The size of the metadata at the end of a cache's record. With `Shape.Expiring` it is twice this. */
export const TAIL_BYTES: u32 = 16;
const KEY_BITS: u32 = 17;
/** A thread takes this many identities at a time, and so seldom touches the shared counter. */
const SERIALS_AT_ONCE: u64 = CHECKED ? 4 : 1024;
let nextSerial: u64 = 0;

@unmanaged
export class Record {
  private limboLink: u32;
  /** The length of the key's bytes in the low `KEY_BITS` bits, and the top 15 bits of the identity in the rest. */
  private keyWord: u32;
  /** A numeric value. For a value of bytes: their length in the low half, and the identity's low 32 bits above. */
  private word: u64;

  @inline static bytesFor(shape: Shape, keyBytes: u32, valueBytes: u32): u32 {
    const tail = shape & Shape.Cached ? (-valueBytes & 7) + (TAIL_BYTES << u32((shape & Shape.Expiring) !== 0)) : 0;
    return <u32>offsetof<Record>() + <u32>roundUp(keyBytes, 8) + valueBytes + tail;
  }

  /**
   * Allocates a record with the key in `Registers`, or returns null if the heap is full. `word` is the numeric value,
   * or the length of the value's bytes, which the caller fills in.
   */
  static create(shape: Shape, word: u64, purpose: Purpose): Record | null {
    const keyBytes = shape & Shape.RecordKey ? <u32>Registers.read(Scratch.Key, false) : 0;
    const valueBytes = shape & Shape.RecordValue ? <u32>word : 0;
    const block = allocate(Record.bytesFor(shape, keyBytes, valueBytes), purpose);
    if (!block) return null;
    const record = changetype<Record>(block);
    let serial: u64 = 0;
    if (shape & Shape.RecordValue) {
      if (nextSerial % SERIALS_AT_ONCE === 0) nextSerial = Header.serials.add(SERIALS_AT_ONCE);
      serial = nextSerial++;
    }
    record.keyWord = keyBytes | ((<u32>(serial >> 32)) << KEY_BITS);
    record.word = word | (serial << 32);
    copyWords(record.key, Registers.keyBytes, keyBytes);
    return record;
  }

  @inline static at(address: u64): Record {
    return changetype<Record>(<usize>address);
  }

  @inline get address(): usize {
    return changetype<usize>(this);
  }
  /** Loads the record's first two cache lines, for a pass that wants the misses of many records to overlap. */
  @inline prefetch(): void {
    word32(this.address).loadUntraced();
    word32(this.address + LINE).loadUntraced();
  }
  @inline get keyBytes(): u32 {
    return this.keyWord & ((1 << KEY_BITS) - 1);
  }
  /**
   * A number that tells this write's record from that of every other write, at any address. Moving the record keeps it.
   * Only a record with a value of bytes has one.
   */
  @inline get identity(): u64 {
    return ((<u64>(this.keyWord >> KEY_BITS)) << 32) | (this.word >> 32);
  }
  @inline get key(): usize {
    return this.address + offsetof<Record>();
  }
  @inline get number(): Word<u64> {
    return field<Word<u64>, Record>(this, offsetof<Record>('word'));
  }
  @inline get value(): usize {
    Check.that(this.keyBytes <= <u32>Limit.KeyBytes, Invariant.RecordIsLive, this.address);
    return this.key + roundUp(this.keyBytes, 8);
  }
  @inline get valueBytes(): u32 {
    return <u32>this.word;
  }

  /** The address of the cache's metadata. Only a record with `Shape.Cached` has any. */
  @inline get tail(): usize {
    return this.value + roundUp(this.valueBytes, 8);
  }

  @inline hasKey(bytes: usize, length: u32): bool {
    Check.that(this.keyBytes <= <u32>Limit.KeyBytes, Invariant.RecordIsLive, this.address);
    return this.keyBytes === length && Words.same(this.key, bytes, length);
  }

  @inline hasRegisterKey(): bool {
    return this.hasKey(Registers.keyBytes, <u32>Registers.read(Scratch.Key, false));
  }
}
