// Gives unused memory back to the operating system after each compaction, unless the command
// `ovsdb-server/memory-trim-on-compaction` has turned that off. It acts on the whole process, so it belongs to the
// program, and not to the database that an application embeds.

import process from 'node:process';
import { setTimeout as sleep } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { type Logger, logger } from '../../bindings/diagnostics/index.js';
import { loadLibc } from '../../bindings/native/koffi.js';
import { trimHeap } from '../../bindings/trim/index.js';
import { codeOf } from '../rows/background-task.js';
import type { Server } from '../server/server.js';

const MIB = 2 ** 20;
/** Deleted rows are purged in the background. The purge counts as over once this long has freed less than 1 MiB. */
const SETTLE_MS = 500;
/** The data has shrunk much if it takes half of what it once did, and at least this many bytes less. */
const LEAST_SHRINKAGE_BYTES = 8 * MIB;
/** Only glibc has this function. Other C libraries give memory back as it is freed. */
const DECLARATIONS = { mallocTrim: 'int malloc_trim(size_t)' };
/** Time for V8's own threads to sweep and unmap pages after a collection. */
const UNMAP_MS = 500;

let gc: (() => void) | undefined;

/** Makes V8 collect all garbage and shrink its heap, which an idle process may otherwise never do. */
async function collectGarbage(): Promise<void> {
  if (process.versions.bun || process.versions.deno) return;
  setFlagsFromString('--expose-gc');
  gc ??= runInNewContext('gc') as () => void;
  // An ordinary collection is brief, because other threads sweep after it. The second frees the pages that they empty.
  for (let round = 0; round < 2; round++) {
    gc();
    await sleep(UNMAP_MS);
  }
  // The inspector's collection also shrinks the young generation. It comes last because it unmaps on this thread, which
  // for a gigabyte would be a long pause. Its session is within the process, and opens no port.
  if (!process.features.inspector) return;
  const { Session } = await import('node:inspector/promises');
  const session = new Session();
  session.connect();
  try {
    await session.post('HeapProfiler.collectGarbage');
  } finally {
    session.disconnect();
  }
}

export class MemoryTrimmer {
  /** Whether later compactions are followed by a trim. */
  isEnabled: boolean;
  readonly #server: Server;
  readonly #log: Logger;
  /** True if a compaction has ended since the last trim began. */
  #isDue = false;
  #isRunning = false;
  /** The most that the heap is known to have held since the last garbage collection that this class forced. */
  #peakBytes = 0;
  #hasReportedObstacle = false;

  constructor(server: Server, isEnabled: boolean) {
    this.isEnabled = isEnabled;
    this.#server = server;
    this.#log = logger(server.heap, 'memory');
    server.onCompacted.add(() => void this.#trimWhileDue());
  }

  /** Runs one trim at a time, and never rejects. */
  async #trimWhileDue(): Promise<void> {
    this.#isDue = true;
    if (this.#isRunning) return;
    this.#isRunning = true;
    while (this.#isDue && this.isEnabled) {
      this.#isDue = false;
      await this.#trim().catch((error) => this.#log.warn(`memory was not trimmed: ${error.message}`));
    }
    this.#isRunning = false;
  }

  async #trim(): Promise<void> {
    this.#log.dbg('trimming memory');
    const usedBytes = await this.#trimUntilSettled();
    // A garbage collection pauses the server, and a new worker delays a read. Both are worth it only after many
    // deletions, since a server that stays busy collects its own garbage, and needs its workers again.
    if (this.#peakBytes - usedBytes >= Math.max(usedBytes, LEAST_SHRINKAGE_BYTES)) {
      this.#peakBytes = usedBytes;
      await this.#server.pool.stopIdle();
      await collectGarbage();
    }
    const libc = await loadLibc(DECLARATIONS);
    if (typeof libc !== 'string') libc.functions.mallocTrim(0);
    this.#log.dbg(`trimmed to ${Math.round(process.memoryUsage.rss() / 1024)} kB resident`);
  }

  /** Trims the heap, again and again for as long as a purge goes on. Resolves to the bytes that are still in use. */
  async #trimUntilSettled(): Promise<number> {
    for (let before = Number.POSITIVE_INFINITY; ; await sleep(SETTLE_MS)) {
      const { usedBytes } = this.#server.heap.stats();
      const givenBytes = await this.#trimHeap();
      this.#peakBytes = Math.max(this.#peakBytes, usedBytes + givenBytes);
      if (usedBytes > before - MIB) return usedBytes;
      before = usedBytes;
    }
  }

  /** Resolves to the bytes given back. Where the heap cannot be trimmed, as without koffi, the log says so once. */
  async #trimHeap(): Promise<number> {
    try {
      return await trimHeap(this.#server.heap);
    } catch (error) {
      if (codeOf(error) !== 'ERR_UNSUPPORTED') throw error;
      if (!this.#hasReportedObstacle) this.#log.info((error as Error).message);
      this.#hasReportedObstacle = true;
      return 0;
    }
  }
}
