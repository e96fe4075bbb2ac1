// The options of `openHeap` and `removeHeap`, and the check that later openers agree with the first.

import { show, wrongType } from '../errors/arguments.js';
import { HeapError } from '../errors/heap-error.js';
import type { HeapOptions } from '../heap/options.js';

/** Where a heap's file lies. */
export interface DirectoryOption {
  /**
   * The folder of the heap's file. Only this user may be able to write to it, and `openHeap` makes it if it is missing.
   * By default `/dev/shm/shared-cuckoo-UID`. Containers share a heap through a volume, which should be a tmpfs.
   */
  directory?: string;
}

/**
 * The options of `openHeap`. The first opener sets `maxBytes`, `maxThreads`, `lockTimeout` and `keep`. A later opener
 * may leave them out, and different values are `ERR_TYPE_MISMATCH`. `maxThreads` counts the threads of all processes.
 * Unlike a private heap, this heap takes all of `maxBytes` at once, in RAM and in its folder.
 */
export interface OpenHeapOptions extends HeapOptions, DirectoryOption {
  /**
   * Whether the contents outlast all processes, until `removeHeap` or a reboot. By default false: a heap that nobody
   * has open starts empty. A kept heap also starts empty, with a warning, after an upgrade that changes its layout.
   */
  keep?: boolean;
  /**
   * If true, then where processes cannot share a heap, as on macOS and Windows or without koffi, `openHeap` warns once
   * and returns a heap private to this process, rather than throw `ERR_UNSUPPORTED`. Workers that start later get the
   * same heap. By default false.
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
