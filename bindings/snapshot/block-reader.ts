// Reading a snapshot's blocks. No length is trusted, and no body is passed on, before its checksum has been verified.

import { crc32 } from '../codec/crc32.js';
import { Block, Bytes, Damage, MAGIC, VERSION, viewOf } from './format.js';
import type { Input } from './input.js';

/** A long body is checksummed in steps of this size, so that the event loop can run between them. */
const SUM_STEP_BYTES = 2 ** 20;

function whyNoSnapshot(start: Uint8Array): string {
  if (start[0] === 0x1f && start[1] === 0x8b) return 'it is compressed with gzip. Decompress it first';
  return 'it does not start as a snapshot does. It is something else, or was converted as if it were text';
}

export class BlockReader {
  readonly #input: Input;
  #sum = 0;

  constructor(input: Input) {
    this.#input = input;
  }

  /** Reads the magic bytes and the version. Throws `Damage` unless they are those of this format. */
  async preamble(): Promise<void> {
    const bytes = await this.#input.take(Bytes.Preamble + Bytes.Sum);
    if (bytes.length === 0) throw new Damage('it is empty');
    if (bytes.subarray(0, MAGIC.length).some((byte, at) => byte !== MAGIC[at])) throw new Damage(whyNoSnapshot(bytes));
    const version = viewOf(await this.#check(bytes, Bytes.Preamble)).getUint32(MAGIC.length, true);
    if (version === VERSION) return;
    const advice = version > VERSION ? '. Upgrade shared-cuckoo' : '';
    throw new Damage(`it is in version ${version} of the format, and this package reads version ${VERSION}${advice}`);
  }

  /** Reads the next block, which must be of one of these kinds. The body is valid only until the next call. */
  async block(...kinds: Block[]): Promise<[kind: Block, body: Uint8Array]> {
    const { offset } = this.#input;
    const head = viewOf(await this.#read(Bytes.Head));
    const kind: Block = head.getUint32(0, true);
    const length = head.getUint32(4, true);
    if (!kinds.includes(kind)) throw new Damage(`a block of kind ${kind} cannot be at byte ${offset}`);
    if (length === 0 || length > (kind === Block.Entries ? Bytes.MaxBody : Bytes.FullBody)) {
      throw new Damage(`the block at byte ${offset} cannot have ${length} bytes`);
    }
    return [kind, await this.#read(length)];
  }

  /** Throws `Damage` if any data follows the last block. */
  async end(): Promise<void> {
    const { offset } = this.#input;
    if ((await this.#input.take(1)).length > 0) throw new Damage(`more data follows its end, at byte ${offset}`);
  }

  async #read(length: number): Promise<Uint8Array> {
    return this.#check(await this.#input.take(length + Bytes.Sum), length);
  }

  /** Verifies the checksum that follows the first `length` bytes, and returns those bytes. */
  async #check(bytes: Uint8Array, length: number): Promise<Uint8Array> {
    const { offset, pacer } = this.#input;
    if (bytes.length < length + Bytes.Sum) throw new Damage(`it is cut off after ${offset} bytes`);
    for (let at = 0; at < length; at += SUM_STEP_BYTES) {
      this.#sum = crc32(bytes, at, Math.min(length, at + SUM_STEP_BYTES), this.#sum);
      await pacer.yieldIfDue();
    }
    if (viewOf(bytes).getInt32(length, true) === this.#sum) return bytes.subarray(0, length);
    throw new Damage(`bytes ${offset - bytes.length} to ${offset - 1} do not match their checksum`);
  }
}
