import { show, wrongType } from '../errors/arguments.js';
import { HeapError } from '../errors/heap-error.js';
import type { HeapOptions } from '../heap/options.js';

/** Where a heap's file lies. */
export interface DirectoryOption {
  /**
   * A folder that only this user can write to, which is made if it is missing. By default one in `/dev/shm`.
   * Containers share a heap through a volume, which should be a tmpfs.
   */
  directory?: string;
}

/**
 * A heap's settings are those of its first opener. A later one may leave them out, and different ones are
 * `ERR_TYPE_MISMATCH`. Unlike a private heap, this takes all of `maxBytes` at once, in RAM and in its folder.
 */
export interface OpenHeapOptions extends HeapOptions, DirectoryOption {
  /**
   * Whether the contents outlast all processes, until `removeHeap` or a reboot. By default a heap that nobody has
   * open starts empty. So does a kept one after an upgrade that changes the heap's layout, with a warning.
   */
  keep?: boolean;
  /**
   * Where processes cannot share a heap, as on macOS and Windows or without koffi: gives a heap of this process's own,
   * with one warning, in place of `ERR_UNSUPPORTED`.
   */
  fallback?: boolean;
}

/** @internal What a heap's later openers must agree with. */
export interface Agreed {
  maxBytes: number;
  maxThreads: number;
  lockTimeout: number;
  keep: boolean;
}

/** @internal */
export function checkBooleans({ keep, fallback }: OpenHeapOptions): void {
  for (const [name, value] of Object.entries({ keep, fallback })) {
    if (value !== undefined && typeof value !== 'boolean') throw wrongType(`openHeap: ${name}`, 'a boolean', value);
  }
}

/** @internal */
export function mismatch(name: string, difference: string): HeapError {
  return new HeapError(
    'ERR_TYPE_MISMATCH',
    `The heap ${show(name)} already has ${difference}. Use the same options in every process, or leave them out. ` +
      'To change them, use another name, or end all its processes and, if it is kept, call removeHeap.',
  );
}

/** @internal */
export function checkAgreement(name: string, options: OpenHeapOptions, actual: Agreed): void {
  for (const option of ['maxBytes', 'maxThreads', 'lockTimeout', 'keep'] as const) {
    if (options[option] !== undefined && options[option] !== actual[option])
      throw mismatch(name, `${option}: ${actual[option]}, not ${options[option]}`);
  }
}
