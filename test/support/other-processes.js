// What workers.js is for threads: runs tasks in real processes that share a heap.

import { spawn as spawnProcess } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { checkedModule } from 'shared-cuckoo/checked';
import { openHeap } from 'shared-cuckoo/processes';
import { listThreads } from '../../dist/bindings/core/threads/threads.js';
import { internals } from '../../dist/bindings/heap/internals.js';
import { until } from './processes.js';
import { seed } from './random.js';
import { signalsHeap, signalsIn } from './shared-signals.js';

const MAIN = fileURLToPath(new URL('./process-main.js', import.meta.url));
const NAME = 'heap';

let started = 0;

/** A folder in /dev/shm with one heap under test, and the processes that use it. */
export class Processes {
  directory = mkdtempSync('/dev/shm/shared-cuckoo-test-');
  path = `${this.directory}/${NAME}.heap`;
  #options;
  #isChecked;
  #heaps = new Set();
  #children = new Set();
  #signals = new Map();

  /** `options` are those of `openHeap`, for all processes. */
  constructor({ module, ...options } = {}) {
    this.#options = { maxBytes: 2 ** 24, lockTimeout: 60_000, directory: this.directory, ...options };
    this.#isChecked = module === checkedModule;
  }

  /** Opens the heap in this process. */
  open = (more) => {
    const heap = openHeap(NAME, { ...this.#options, module: this.#isChecked ? checkedModule : undefined, ...more });
    this.#heaps.add(heap);
    return heap;
  };

  newSignals = () => {
    const signals = signalsIn(this.directory, this.#signals.size);
    this.#signals.set(signals, this.#signals.size);
    return signals;
  };

  /**
   * Runs `task` in a new process that has opened the heap. As in a worker, it travels as source text. `prelude` runs
   * before the heap is opened, and `wrapper` is a command to run Node under.
   */
  spawn = (task, data = {}, { prelude, wrapper = [] } = {}) => {
    const [command, ...args] = [...wrapper, process.execPath, MAIN];
    const child = spawnProcess(command, args, {
      stdio: ['ignore', 'inherit', 'pipe', 'ipc'],
      serialization: 'advanced',
    });
    const isSignals = ([, value]) => this.#signals.has(value);
    const entries = Object.entries(data);
    const message = {
      name: NAME,
      options: this.#options,
      isChecked: this.#isChecked,
      source: String(task),
      prelude: prelude && String(prelude),
      seed: seed + ++started,
      data: Object.fromEntries(entries.filter((entry) => !isSignals(entry))),
      signalKeys: Object.fromEntries(
        entries.filter(isSignals).map(([member, value]) => [member, this.#signals.get(value)]),
      ),
    };
    // The process may be killed before it has read this.
    child.send(message, () => {});
    let result;
    child.errors = '';
    child.stderr.setEncoding('utf8').on('data', (text) => {
      child.errors += text;
    });
    child.on('message', (reply) => {
      result = reply.result;
    });
    this.#children.add(child);
    child.result = once(child, 'close').then(([code]) => {
      this.#children.delete(child);
      if (code) throw new Error(`The process has ended with ${code}: ${child.errors}`);
      return result;
    });
    child.terminate = () => {
      child.kill('SIGKILL');
      return child.result;
    };
    return child;
  };

  /** Runs the tasks in processes that all start at the same moment, and returns their results. */
  race = (tasks, data = {}, options = {}) => {
    const gate = this.newSignals();
    return Promise.all(
      tasks.map((task, index) => this.spawn(task, { ...data, index, gate, racers: tasks.length }, options).result),
    );
  };

  close = async () => {
    await Promise.allSettled(Array.from(this.#children, (child) => child.terminate()));
    for (const heap of this.#heaps) heap.detach();
    if (this.#signals.size > 0) signalsHeap(this.directory).detach();
    rmSync(this.directory, { recursive: true, force: true });
  };
}

const threadsOf = (heap) => listThreads(internals.get(heap).core);

/** Resolves once the heap has just that many threads, dead ones included. */
export const untilThreads = (heap, count) => until(() => threadsOf(heap).length === count);

/** As `threadPlace` in workers.js. A victim's `terminate` also waits until it has been recovered. */
export function processPlace(options) {
  const processes = new Processes(options);
  const heap = processes.open();
  // A wait that times out looks for the dead, which is quicker than the timer.
  const look = () => internals.get(heap).core.waits.waitAsync(internals.get(heap).core.heapWords, 0, 0, 2).value;
  return {
    heap,
    newSignals: processes.newSignals,
    spawn: processes.spawn,
    async kill(victim, threadId) {
      await victim.terminate();
      while (threadsOf(heap).some(({ id }) => id === threadId())) await Promise.all([look(), sleep(2)]);
    },
    close: processes.close,
  };
}
