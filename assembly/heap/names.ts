// The table of named objects, a chained hash table. Each change takes the table's lock and is a single store, so
// recovery only has to unlock the table. Pinned threads walk it without the lock.
//
// An object records which threads have it open, and is freed once it is destroyed and none has.
// So the bindings can keep its address, and use it without pinning or checking a generation.

import { Kind, Layout } from '../abi';
import { field, Word, word32 } from '../sync/atomic';
import { allocate, Purpose } from './allocator';
import { CLOSED_DIRECTORY, Header, LINE, Region, roundUp } from './layout';
import { retire } from './limbo';
import { copyWords, Words } from './scratch';
import { Thread } from './thread';

/** The root of a destroyed object of any kind. To a map's reader it is an empty directory. */
export const CLOSED_ROOT: u32 = <u32>CLOSED_DIRECTORY | 63;
const FIXED_BYTES: u32 = 2 * LINE;

/**
 * A named object. In memory it is a cache line that is rarely written, a line for the object's own use (`body`), a
 * bitmap of the threads that have it open, its name, its type, and any extra bytes.
 */
@unmanaged
export class Named {
  private limboLink: u32;
  private nextWord: u32;
  private rootWord: u32;
  kind: Kind;
  nameBytes: u32;
  /** The type, as text. Only the bindings know what it means. */
  typeBytes: u32;
  // The next three fields are for the kinds of object that hold a table.
  shape: u32;
  hashMode: u32;
  seed: u64;

  @inline get next(): Word<u32> {
    return field<Word<u32>, Named>(this, offsetof<Named>('nextWord'));
  }
  /** A map's directory. `CLOSED_ROOT` once an object is destroyed. */
  @inline get root(): Word<u32> {
    return field<Word<u32>, Named>(this, offsetof<Named>('rootWord'));
  }
  @inline get isClosed(): bool {
    return this.root.load() === CLOSED_ROOT;
  }
  @inline get body(): usize {
    return changetype<usize>(this) + Layout.ObjectBody;
  }
  @inline get name(): usize {
    return changetype<usize>(this) + FIXED_BYTES + openersBytes();
  }
  @inline get type(): usize {
    return this.name + roundUp(this.nameBytes, 8);
  }

  /** The address of the object's extra bytes, such as a `Kind.Block`'s memory. It is aligned to a cache line. */
  @inline get extra(): usize {
    return roundUp(this.type + this.typeBytes, LINE);
  }

  /** The head of the chain that the object is in. */
  get chain(): Word<u32> {
    return chainAt(chainIndex(this.name, this.nameBytes));
  }

  @inline private openers(index: u32): Word<u32> {
    return word32(changetype<usize>(this) + FIXED_BYTES + ((index >> 5) << 2));
  }

  /** Call with the table's lock held, so that `pruneLocked` cannot be deciding to free the object. */
  openLocked(thread: Thread): void {
    this.openers(thread.index).or(1 << thread.index);
  }

  close(thread: Thread): void {
    this.openers(thread.index).and(~(1 << thread.index));
  }

  isOpenIn(thread: Thread): bool {
    return (this.openers(thread.index).load() & (1 << thread.index)) !== 0;
  }

  get isGarbage(): bool {
    if (!this.isClosed) return false;
    for (let index: u32 = 0; index < Header.settings.maxThreads; index += 32) {
      if (this.openers(index).load()) return false;
    }
    return true;
  }
}

function openersBytes(): usize {
  return roundUp(Header.settings.maxThreads, 64) >> 3;
}

function chainAt(index: u32): Word<u32> {
  return word32(Region.nameChains + (index << 2));
}

/** Hashes a name with FNV-1a. That needs no seed, because names come from programs and not from their users. */
function chainIndex(name: usize, bytes: u32): u32 {
  let hash: u32 = 0x811c9dc5;
  for (let i: u32 = 0; i < bytes; i++) hash = (hash ^ load<u8>(name + i)) * 0x01000193;
  return (hash ^ (hash >> 16)) & (Region.nameChainCount - 1);
}

/** The live object with that name, or null. */
export function findNamed(name: usize, bytes: u32): Named | null {
  for (let at = chainAt(chainIndex(name, bytes)).load(); at; at = changetype<Named>(at).next.load()) {
    const object = changetype<Named>(at);
    if (object.nameBytes === bytes && Words.same(object.name, name, bytes) && !object.isClosed) return object;
  }
  return null;
}

/** A zeroed object that is not yet in the table, or null if the heap is full. */
export function draftNamed(
  kind: Kind,
  name: usize,
  nameBytes: u32,
  type: usize,
  typeBytes: u32,
  extraBytes: u32,
): Named | null {
  const bytes = roundUp(<usize>FIXED_BYTES + openersBytes() + roundUp(nameBytes, 8) + typeBytes, LINE) + extraBytes;
  const block = allocate(<u32>bytes, Purpose.Fixed);
  if (!block) return null;
  memory.fill(block, 0, bytes);
  const object = changetype<Named>(block);
  object.kind = kind;
  object.nameBytes = nameBytes;
  object.typeBytes = typeBytes;
  copyWords(object.name, name, nameBytes);
  copyWords(object.type, type, typeBytes);
  return object;
}

/** The store to the chain publishes the object; it pairs with the loads in `findNamed` and `nextNamed`. */
export function linkLocked(object: Named): void {
  const chain = object.chain;
  object.next.poke(chain.load());
  chain.store(changetype<u32>(object));
}

/** Retires the destroyed objects in a chain that no thread has open. */
export function pruneLocked(link: Word<u32>): void {
  for (let at = link.load(); at; at = link.load()) {
    const object = changetype<Named>(at);
    if (object.isGarbage) {
      link.store(object.next.load());
      retire(at);
    } else {
      link = object.next;
    }
  }
}

export function pruneAllLocked(): void {
  for (let index: u32 = 0; index < Region.nameChainCount; index++) {
    if (chainAt(index).peek()) pruneLocked(chainAt(index));
  }
}

/**
 * Returns the object after `previous`, or the first if that is null. The walk includes destroyed objects. The caller
 * must stay pinned throughout.
 */
export function nextNamed(previous: Named | null): Named | null {
  let index: u32 = 0;
  if (previous) {
    const next = previous.next.load();
    if (next) return changetype<Named>(next);
    index = chainIndex(previous.name, previous.nameBytes) + 1;
  }
  for (; index < Region.nameChainCount; index++) {
    const first = chainAt(index).loadUntraced();
    if (first) return changetype<Named>(first);
  }
  return null;
}
