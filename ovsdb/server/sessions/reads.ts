// Runs a server's reads: monitors' initial contents, changes of their conditions, and transactions that only select. A
// read that takes long is a long read. It keeps its read view pinned and is streamed to the client, from a read worker
// if it scans many rows, and otherwise in time slices on this thread.
//
// A client that reads slowly keeps old versions of rows in the heap. Once those take more memory than the rest of the
// replies would, the replies are read to their end and buffered, which releases their pins.

import type { Committer } from '../../engine/committer.js';
import type { Pool } from '../../reads/pool.js';
import type { Reading, Task } from '../../reads/task.js';
import type { Text } from '../../rows/format-table.js';
import type { ReadView } from '../../rows/read-view.js';
import { SLICE_MS } from '../../scheduling/slices.js';
import type { LongMessage, Outbox } from '../../transport/outbox.js';
import { type Frame, sendIfShort } from '../../transport/streaming.js';
import type { Table } from '../../values/table.js';
import { WORKER_READ_ROWS } from '../limits.js';

/** Long reads are not buffered while old versions of rows take less than this. */
const LEAST_OLD_BYTES = 2 ** 23;

/** A read, in the two forms in which it can run. */
export interface Read {
  /** The view of the last published commit, which `here` reads. */
  readonly readView: ReadView;
  /** The tables that it has to scan. */
  readonly scanned: readonly Table[];
  readonly here: Reading;
  task(): Task;
  /** An estimate of the memory that the parsed request takes. */
  readonly requestBytes: number;
}

/** A long read, from its start until its message has been sent or given up. */
class LongRead implements LongMessage {
  readonly opening: string;
  readonly closing: string;
  readonly isOptional: boolean | undefined;
  readonly body = this.#pieces();
  readonly #source: AsyncGenerator<Text>;
  readonly #heldBySource: () => number;
  readonly #onBuffered: () => void;
  readonly #unpin: () => void;
  /** The pieces that `buffer` has asked for and that have not been sent, oldest first. */
  readonly #ahead: Promise<IteratorResult<Text>>[] = [];
  #bufferedBytes = 0;

  constructor(
    frame: Frame,
    source: AsyncGenerator<Text>,
    heldBySource: () => number,
    onBuffered: () => void,
    unpin: () => void,
  ) {
    this.opening = frame.opening;
    this.closing = frame.closing;
    this.isOptional = frame.isOptional;
    this.#source = source;
    this.#heldBySource = heldBySource;
    this.#onBuffered = onBuffered;
    this.#unpin = unpin;
  }

  get heldBytes(): number {
    return this.#bufferedBytes + this.#heldBySource();
  }

  /** An asynchronous generator answers calls of `next` in order, so this and `buffer` can both call it. */
  async *#pieces(): AsyncGenerator<Text> {
    for (;;) {
      const ahead = this.#ahead.shift();
      const { done, value } = await (ahead ?? this.#source.next());
      if (done) return;
      if (ahead) this.#bufferedBytes -= value.length;
      yield value;
    }
  }

  /** Reads the rest without waiting for the client. */
  async buffer(): Promise<void> {
    for (;;) {
      const next = this.#source.next();
      this.#ahead.push(next);
      // The outbox gets any error from the same promise.
      const step = await next.catch(() => undefined);
      if (!step || step.done) return this.#unpin();
      this.#bufferedBytes += step.value.length;
      this.#onBuffered();
    }
  }

  release(): void {
    void this.#source.return(undefined);
    this.#unpin();
  }
}

export class Reads {
  readonly #pool: Pool;
  /** For each database, the long reads that have a pin and are not being buffered. */
  readonly #pinning = new Map<Committer, Set<LongRead>>();
  /** For each database, the size of its old versions at which `checkPins` next measures the heap. */
  readonly #nextCheck = new WeakMap<Committer, number>();

  constructor(pool: Pool) {
    this.#pool = pool;
  }

  /** Sends the read's text in the frame. The text shows the commit that is published now, however late it is made. */
  send(outbox: Outbox, committer: Committer, frame: Frame, read: Read): void {
    const { readView, scanned, here, requestBytes } = read;
    const isForWorker = scanned.reduce((rows, table) => rows + readView.size(table), 0) > WORKER_READ_ROWS;
    const rest = isForWorker ? undefined : sendIfShort(outbox, frame, here.texts, performance.now() + SLICE_MS);
    if (!isForWorker && !rest) return;
    const pinned = committer.reader.hold();
    const inWorker = { heldBytes: 0 };
    const source = rest ?? this.#pool.read(pinned, read.task(), (heldBytes) => Object.assign(inWorker, { heldBytes }));
    const pinning = this.#pinning.get(committer) ?? new Set();
    const longRead: LongRead = new LongRead(
      frame,
      source,
      () => requestBytes + ((rest ? here : inWorker).heldBytes ?? 0),
      outbox.onGrowth,
      () => {
        committer.reader.release(pinned);
        if (pinning.delete(longRead) && pinning.size === 0) this.#pinning.delete(committer);
      },
    );
    this.#pinning.set(committer, pinning.add(longRead));
    outbox.sendLong(longRead);
  }

  /** Call this after each batch of a database. It buffers the database's long reads if that now takes less memory. */
  checkPins(committer: Committer): void {
    const pinning = this.#pinning.get(committer);
    const oldBytes = committer.history.heldBytes;
    if (!pinning || oldBytes < LEAST_OLD_BYTES) return void this.#nextCheck.delete(committer);
    if (oldBytes < (this.#nextCheck.get(committer) ?? 0)) return;
    this.#nextCheck.set(committer, oldBytes + LEAST_OLD_BYTES / 4);
    // A reply is taken to be about as large as all that the heap holds now, apart from old versions.
    const { usedBytes, retiredBytes } = committer.catalog.heap.stats();
    if (oldBytes < pinning.size * (usedBytes - retiredBytes - oldBytes)) return;
    for (const longRead of pinning) void longRead.buffer();
    pinning.clear();
    this.#pinning.delete(committer);
  }
}
