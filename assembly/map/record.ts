// A record holds an entry whose key or value does not fit in a bucket: a 16-byte header, the key's
// bytes padded with zeros to a multiple of 8, then the value's bytes. It is complete before a
// bucket points to it. After that only a numeric value changes, atomically, under the segment's lock.
// So a copy can take its place; see evacuate.ts.

import { Limit, Scratch, Shape } from '../abi';
import { allocate, Purpose } from '../heap/allocator';
import { roundUp } from '../heap/layout';
import { copyWords, Registers, Words } from '../heap/scratch';
import { Invariant } from '../invariants';
import { field, Word } from '../sync/atomic';
import { Check } from '../sync/check';

@unmanaged
export class Record {
  private limboLink: u32;
  keyBytes: u32;
  /** A numeric value, or the length of the value's bytes. */
  private word: u64;

  /** A record with the key in the registers, or null if the heap is full. */
  static create(shape: Shape, word: u64, purpose: Purpose): Record | null {
    const keyBytes = shape & Shape.RecordKey ? <u32>Registers.read(Scratch.Key, false) : 0;
    const valueBytes = shape & Shape.RecordValue ? <u32>word : 0;
    const block = allocate(<u32>offsetof<Record>() + <u32>roundUp(keyBytes, 8) + valueBytes, purpose);
    if (!block) return null;
    const record = changetype<Record>(block);
    record.keyBytes = keyBytes;
    record.word = word;
    copyWords(record.key, Registers.keyBytes, keyBytes);
    return record;
  }

  @inline static at(address: u64): Record {
    return changetype<Record>(<usize>address);
  }

  @inline get address(): usize {
    return changetype<usize>(this);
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

  @inline hasKey(bytes: usize, length: u32): bool {
    Check.that(this.keyBytes <= <u32>Limit.KeyBytes, Invariant.RecordIsLive, this.address);
    return this.keyBytes === length && Words.same(this.key, bytes, length);
  }

  @inline hasRegisterKey(): bool {
    return this.hasKey(Registers.keyBytes, <u32>Registers.read(Scratch.Key, false));
  }
}
