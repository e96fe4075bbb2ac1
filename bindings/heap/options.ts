import { Limit } from '../../assembly/abi.js';
import { defaultModule } from '../core/wasm/module.js';
import { checkInteger, checkMilliseconds, checkOptions, wrongType } from '../errors/arguments.js';
import { isCore } from './handle.js';

/** The settings of a new heap. They hold for every thread, and cannot change. */
export interface HeapOptions {
  /** The most that tables and records may take: 256 KiB to 4 GiB, by default 256 MiB. Only what is used takes RAM. */
  maxBytes?: number;
  /** How many threads can be attached at once: up to 1,024, by default 128. */
  maxThreads?: number;
  /** Milliseconds to wait for another thread before `ERR_LOCK_TIMEOUT`; by default 5,000. */
  lockTimeout?: number;
  /** A precompiled core, for hosts that forbid compiling, or the checked build. */
  module?: WebAssembly.Module;
}

/** @internal Checks the options, among which may be `others`, and fills in the defaults. */
export function settingsOf(subject: string, options: HeapOptions, others: string[] = []): Required<HeapOptions> {
  checkOptions(subject, options, ['maxBytes', 'maxThreads', 'lockTimeout', 'module', ...others]);
  const { maxBytes = 2 ** 28, maxThreads = 128, lockTimeout = 5000, module = defaultModule() } = options;
  checkInteger(`${subject}: maxBytes`, maxBytes, Limit.MinHeapBytes, 2 ** 32);
  checkInteger(`${subject}: maxThreads`, maxThreads, 1, Limit.Threads);
  checkMilliseconds(`${subject}: lockTimeout`, lockTimeout);
  if (!isCore(module)) throw wrongType(`${subject}: module`, "shared-cuckoo's core as a WebAssembly.Module", module);
  return { maxBytes, maxThreads, lockTimeout, module };
}
