// A pool of worker threads for long reads, which would otherwise hold up the committing thread. A worker makes a read's
// text piece by piece, only one piece ahead of the consumer, so a slow consumer does not make the text pile up.

import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { logger } from '../../bindings/diagnostics/index.js';
import type { SharedHeap } from '../../bindings/entrypoints/api.js';
import type { ReadView } from '../rows/read-view.js';
import { nextSlice } from '../scheduling/slices.js';
import { Gate } from './gate.js';
import type { ReadStart, WorkerReply, WorkerRequest } from './messages.js';
import { type Piece, startTask, type Task } from './task.js';
import { workerFile } from './worker-file.js';

/** How long no worker is started after one has failed to start. */
const RESTART_MS = 1000;

/**
 * How many monitors' initial contents each worker makes at once. A read that is under way holds its scan's buffers,
 * which would add up when thousands of clients connect together.
 */
const INITIAL_READS = 8;
/** A read whose client has not asked for the next piece within this time lets another start beside it. */
const SLOW_CLIENT_MS = 100;

type OnHeld = (bytes: number) => void;

interface Waiter {
  resolve(piece: Piece): void;
  reject(error: Error): void;
}

/**
 * The pool's handle on one worker, which may serve several reads at once. Its states:
 * - starting (`isStarting`): from construction until the worker's first message, which resolves `started`.
 * - running: the worker answers each `next` with a piece. A read that fails leaves the worker running.
 * - failed (`hasFailed`): reached from either state when the worker throws or exits, including the exit that follows a
 *   `stop` request. Every unanswered or later `next` rejects, and so does `started` if it is still pending.
 */
class ReadWorker {
  /** How many reads have been given to this worker and have not ended. */
  load = 0;
  isStarting = true;
  /** Resolves when the worker has attached to the heap, and rejects if it could not start. */
  readonly started: Promise<unknown>;
  /** Resolves when the worker has exited. */
  readonly ended: Promise<unknown>;
  readonly #worker: Worker;
  readonly #waiters = new Map<number, Waiter>();
  #failure: Error | undefined;

  constructor(heap: SharedHeap) {
    // `execArgv` is empty because the application's own Node flags may not suit a worker, or worker.js.
    const worker = new Worker(workerFile('reads/worker.js'), {
      workerData: heap.handle,
      execArgv: [],
      name: 'ovsdb reads',
    });
    this.#worker = worker;
    worker.on('message', (reply: WorkerReply) => {
      this.isStarting = false;
      if (!reply) return;
      if (reply === 'detached') return void worker.terminate();
      const waiter = this.#waiters.get(reply.id);
      this.#waiters.delete(reply.id);
      if (reply.piece) waiter?.resolve(reply.piece);
      else waiter?.reject(new Error(reply.failure));
    });
    worker.on('error', (error) => this.#fail(error));
    this.ended = new Promise((resolve) => worker.once('exit', resolve)).then(() =>
      this.#fail(new Error('the reading thread has stopped')),
    );
    this.started = Promise.race([once(worker, 'message'), this.ended.then(() => Promise.reject(this.#failure))]);
  }

  get hasFailed(): boolean {
    return this.#failure !== undefined;
  }

  #fail(error: Error): void {
    this.#failure ??= error;
    for (const { reject } of this.#waiters.values()) reject(this.#failure);
    this.#waiters.clear();
  }

  send(request: WorkerRequest): void {
    this.#worker.postMessage(request);
  }

  /** Asks for the next piece of a read. A read may have only one such request unanswered, and its first has `start`. */
  next(id: number, start?: ReadStart): Promise<Piece> {
    const piece = new Promise<Piece>((resolve, reject) => {
      if (this.#failure) return reject(this.#failure);
      this.#waiters.set(id, { resolve, reject });
      this.send({ kind: 'next', id, start });
    });
    // If the consumer stops early, the piece that was requested ahead is never awaited, and its failure concerns
    // nobody. A consumer that does await the piece still gets the error.
    piece.catch(() => {});
    return piece;
  }
}

/**
 * Spreads long reads over worker threads. Its states:
 * - threaded (`#size` is above 0): a read goes to an idle worker, or else to a new worker if there are fewer than
 *   `#size`, or else to the least loaded. A worker that dies fails its own reads, and is replaced when needed.
 * - paused (`#failedAt` is less than `RESTART_MS` ago): a worker has failed to start, perhaps for a passing lack of
 *   descriptors or memory. Reads go to the workers that there are, or else run on this thread.
 * - local (`#size` is 0): new reads run on this thread, with `readHere`. A pool is local if it was created with size 0,
 *   and after `close`.
 */
export class Pool {
  readonly #heap: SharedHeap;
  #size: number;
  #threads: ReadWorker[] = [];
  #lastReadId = 0;
  readonly #initialReads: Gate;
  /** When a worker last failed to start, unless one has started since. */
  #failedAt: number | undefined;

  /** `size` is the most workers to run. None starts until a read needs it. */
  constructor(heap: SharedHeap, size: number) {
    this.#heap = heap;
    this.#size = size;
    this.#initialReads = new Gate(INITIAL_READS * Math.max(1, size));
  }

  /** Picks the worker for a new read, starting one if need be. Returns `undefined` if there is none to use. */
  #choose(): ReadWorker | undefined {
    this.#threads = this.#threads.filter(({ hasFailed }) => !hasFailed).sort((a, b) => a.load - b.load);
    const hasIdleWorker = this.#threads[0]?.load === 0;
    const isPaused = this.#failedAt !== undefined && performance.now() < this.#failedAt + RESTART_MS;
    if (!hasIdleWorker && !isPaused && this.#threads.length < this.#size)
      this.#threads.unshift(new ReadWorker(this.#heap));
    return this.#threads[0];
  }

  /**
   * Yields the task's text in pieces of UTF-8. The caller must hold `readView` until the generator has finished.
   * `onHeld` is told how much memory the read holds before each piece.
   */
  async *read(readView: ReadView, task: Task, onHeld?: OnHeld): AsyncGenerator<Uint8Array> {
    if (task.kind !== 'initial') return yield* this.#readNow(readView, task, onHeld);
    const leave = await this.#initialReads.enter();
    try {
      for await (const bytes of this.#readNow(readView, task, onHeld)) {
        const timer = setTimeout(leave, SLOW_CLIENT_MS).unref();
        yield bytes;
        clearTimeout(timer);
      }
    } finally {
      leave();
    }
  }

  async *#readNow(readView: ReadView, task: Task, onHeld?: OnHeld): AsyncGenerator<Uint8Array> {
    let thread: ReadWorker | undefined;
    try {
      thread = this.#choose();
      if (thread) thread.load++;
      const isStarting = thread?.isStarting;
      await thread?.started;
      if (isStarting) this.#failedAt = undefined;
    } catch (error) {
      const message = `long reads may run on the committing thread until a worker can start: ${(error as Error).message}`;
      if (this.#size > 0 && this.#failedAt === undefined) logger(this.#heap, 'ovsdb').warn(message);
      [thread, this.#failedAt] = [undefined, performance.now()];
    }
    yield* thread ? this.#readOn(thread, readView, task, onHeld) : readHere(readView, task, onHeld);
  }

  async *#readOn(
    thread: ReadWorker,
    { store, seqno }: ReadView,
    task: Task,
    onHeld?: OnHeld,
  ): AsyncGenerator<Uint8Array> {
    const id = ++this.#lastReadId;
    try {
      let nextPiece = thread.next(id, { database: store.catalog.name, store: store.id, seqno, task });
      for (;;) {
        const { bytes, isLast, heldBytes } = await nextPiece;
        onHeld?.(heldBytes + bytes.length);
        if (!isLast) nextPiece = thread.next(id);
        yield bytes;
        if (isLast) return;
      }
    } finally {
      thread.load--;
      thread.send({ kind: 'drop', id });
    }
  }

  /** Stops the workers, and resolves when they have exited. Their unfinished reads fail. */
  async close(): Promise<void> {
    this.#size = 0;
    await this.#stop(this.#threads);
  }

  /** Stops the workers that have no read, to free their memory. Later reads start new ones. */
  stopIdle(): Promise<void> {
    return this.#stop(this.#threads.filter(({ load }) => load === 0));
  }

  async #stop(threads: ReadWorker[]): Promise<void> {
    this.#threads = this.#threads.filter((thread) => !threads.includes(thread));
    for (const thread of threads) thread.send({ kind: 'stop' });
    await Promise.all(threads.map(({ ended }) => ended));
  }
}

/** Like `Pool.read`, but on this thread. It makes one piece in each time slice. */
export async function* readHere(readView: ReadView, task: Task, onHeld?: OnHeld): AsyncGenerator<Uint8Array> {
  for (const next = startTask(readView, task); ; await nextSlice()) {
    const { bytes, isLast, heldBytes } = next();
    onHeld?.(heldBytes);
    yield bytes;
    if (isLast) return;
  }
}
