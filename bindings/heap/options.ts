// The options of a new heap, with their checks and defaults.

import { Limit } from '../../assembly/abi.js';
import { defaultModule } from '../core/wasm/module.js';
import { checkInteger, checkMilliseconds, checkOptions, wrongType } from '../errors/arguments.js';
import { isCore } from './handle.js';

/** The settings of a new heap. They apply to every thread, and cannot be changed later. */
export interface HeapOptions {
  /**
   * The most bytes that the heap's objects may take: 256 KiB to 4 GiB, by default 256 MiB. The address space is
   * reserved at once, and a page takes RAM from when it is first used.
   */
  maxBytes?: number;
  /**
   * How many threads can be attached at once: 1 to 1,024, by default 128. Each reserves 153 KiB beside `maxBytes`, or
   * out of it where the sum would pass 4 GiB.
   */
  maxThreads?: number;
  /**
   * The milliseconds for which a call waits for another thread before it throws `ERR_LOCK_TIMEOUT`: 0 to `Infinity`, by
   * default 5,000. `heap.withLockTimeout` overrides it for a while on one thread.
   */
  lockTimeout?: number;
  /**
   * A precompiled WebAssembly core: `shared-cuckoo/core.wasm` on a host that forbids compiling, or `checkedModule` from
   * `shared-cuckoo/checked`. By default the heap uses the core that comes with the imported entry.
   */
  module?: WebAssembly.Module;
}

/** @internal Checks the options and fills in the defaults. `others` names further options that the caller accepts. */
export function settingsOf(subject: string, options: HeapOptions, others: string[] = []): Required<HeapOptions> {
  checkOptions(subject, options, ['maxBytes', 'maxThreads', 'lockTimeout', 'module', ...others]);
  const { maxBytes = 2 ** 28, maxThreads = 128, lockTimeout = 5000, module = defaultModule() } = options;
  checkInteger(`${subject}: maxBytes`, maxBytes, Limit.MinHeapBytes, 2 ** 32);
  checkInteger(`${subject}: maxThreads`, maxThreads, 1, Limit.Threads);
  checkMilliseconds(`${subject}: lockTimeout`, lockTimeout);
  if (!isCore(module)) throw wrongType(`${subject}: module`, "shared-cuckoo's core as a WebAssembly.Module", module);
  return { maxBytes, maxThreads, lockTimeout, module };
}
