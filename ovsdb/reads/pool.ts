// Worker threads for long reads. They start when they are first needed, and a read goes only as fast as it is taken.

import { once } from 'node:events';
import { setImmediate } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { logger } from '../../bindings/diagnostics/index.js';
import type { SharedHeap } from '../../bindings/entrypoints/api.js';
import type { ReadView } from '../rows/read-view.js';
import type { ReadStart, WorkerReply, WorkerRequest } from './messages.js';
import { type Piece, startTask, type Task } from './task.js';
import workerUrl from './worker-url.js';

interface Waiter {
  resolve(piece: Piece): void;
  reject(error: Error): void;
}

class Thread {
  /** How many reads it has. */
  load = 0;
  /** Rejects if the worker could not start. */
  readonly started: Promise<unknown>;
  readonly ended: Promise<unknown>;
  readonly #worker: Worker;
  readonly #waiters = new Map<number, Waiter>();
  #failure: Error | undefined;

  constructor(heap: SharedHeap) {
    // The application's own flags may not suit a worker, or this file.
    const worker = new Worker(workerUrl(), { workerData: heap.handle, execArgv: [], name: 'ovsdb reads' });
    this.#worker = worker;
    worker.on('message', (reply: WorkerReply) => {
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

  next(id: number, start?: ReadStart): Promise<Piece> {
    const piece = new Promise<Piece>((resolve, reject) => {
      if (this.#failure) return reject(this.#failure);
      this.#waiters.set(id, { resolve, reject });
      this.send({ kind: 'next', id, start });
    });
    // A piece that was asked for ahead may never be awaited.
    piece.catch(() => {});
    return piece;
  }
}

export class Pool {
  readonly #heap: SharedHeap;
  #size: number;
  #threads: Thread[] = [];
  #reads = 0;

  /** With no threads, reads run on this one, a piece in each turn of its event loop. */
  constructor(heap: SharedHeap, size: number) {
    this.#heap = heap;
    this.#size = size;
  }

  #choose(): Thread | undefined {
    this.#threads = this.#threads.filter(({ hasFailed }) => !hasFailed).sort((a, b) => a.load - b.load);
    if (this.#threads[0]?.load !== 0 && this.#threads.length < this.#size)
      this.#threads.unshift(new Thread(this.#heap));
    return this.#threads[0];
  }

  /** The task's text in UTF-8. The caller holds the read view until the end. */
  async *read(readView: ReadView, task: Task): AsyncGenerator<Uint8Array> {
    let thread: Thread | undefined;
    try {
      thread = this.#choose();
      if (thread) thread.load++;
      await thread?.started;
    } catch (error) {
      const message = `long reads will run on the committing thread, since no worker could start: ${error}`;
      if (this.#size > 0) logger(this.#heap, 'ovsdb').warn(message);
      [thread, this.#size] = [undefined, 0];
    }
    yield* thread ? this.#readOn(thread, readView, task) : readHere(readView, task);
  }

  async *#readOn(thread: Thread, { store, seqno }: ReadView, task: Task): AsyncGenerator<Uint8Array> {
    const id = ++this.#reads;
    try {
      let coming = thread.next(id, { database: store.catalog.name, store: store.id, seqno, task });
      for (;;) {
        const { bytes, isLast } = await coming;
        if (!isLast) coming = thread.next(id);
        yield bytes;
        if (isLast) return;
      }
    } finally {
      thread.load--;
      thread.send({ kind: 'drop', id });
    }
  }

  async close(): Promise<void> {
    this.#size = 0;
    const threads = this.#threads.splice(0);
    for (const thread of threads) thread.send({ kind: 'stop' });
    await Promise.all(threads.map(({ ended }) => ended));
  }
}

export async function* readHere(readView: ReadView, task: Task): AsyncGenerator<Uint8Array> {
  for (const next = startTask(readView, task); ; await setImmediate()) {
    const { bytes, isLast } = next();
    yield bytes;
    if (isLast) return;
  }
}
