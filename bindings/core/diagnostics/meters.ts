// The shared data of counters and stopwatches. The main entry does not import this file.

import { type Event, Kind, Scratch } from '../../../assembly/abi.js';
import { StopwatchLayout, StopwatchStat } from '../../../assembly/diagnostics/abi.js';
import type { Core } from '../core.js';
import type { OpenObjects } from '../objects/objects.js';

/** Opens a named block of zeroed memory, and returns its address. Such a block is never destroyed. */
function openBlock(objects: OpenObjects, name: string, label: string, type: string, bytes: number): number {
  return objects.core.wasm.objectExtra(
    objects.open(name, label, { kind: Kind.Block, type, bytes, initial: 0n }).address,
  );
}

export class CounterData {
  readonly #core: Core;
  readonly #address: number;

  constructor(objects: OpenObjects, name: string, label: string) {
    this.#core = objects.core;
    this.#address = openBlock(objects, name, label, 'coverage', objects.core.wasm.counterBytes());
  }

  add(amount: number): void {
    this.#core.wasm.counterAdd(this.#address, amount);
  }

  total(): number {
    return this.#core.wasm.counterTotal(this.#address);
  }
}

/** How often one of the library's own events has happened, over all threads. */
export function eventTotal(core: Core, event: Event): number {
  return core.wasm.eventTotal(event);
}

/** What the core reports of a stopwatch's samples. `StopwatchStat` describes each field. */
export interface Summary {
  histogram: Float64Array;
  least: number;
  greatest: number;
  count: number;
  total: number;
  sum: number;
  squares: number;
  grossTotal: number;
  grossSquares: number;
}

export class StopwatchData {
  readonly #core: Core;
  readonly #address: number;

  constructor(objects: OpenObjects, name: string, label: string, unit: string) {
    this.#core = objects.core;
    this.#address = openBlock(objects, name, label, `stopwatch<${unit}>`, objects.core.wasm.stopwatchBytes());
  }

  /** `scale` converts `sample` to nanoseconds. `slice` numbers the present time slice, or is 0 if that is unknown. */
  record(sample: number, scale: number, slice: number): void {
    this.#core.wasm.stopwatchRecord(this.#address, sample, scale, slice);
  }

  reset(slice: number): void {
    this.#core.wasm.stopwatchReset(this.#address, slice);
  }

  /** Summarises the last `slices` time slices up to `slice`, or with 0 all samples since the last reset. */
  summarise(slice: number, slices: number): Summary {
    const core = this.#core;
    core.wasm.stopwatchAdvance(this.#address, slice);
    core.wasm.stopwatchSummarise(this.#address, slice, slices);
    return {
      histogram: new Float64Array(
        core.bytes.slice(Scratch.ValueBytes, Scratch.ValueBytes + 8 * StopwatchLayout.Bins).buffer,
      ),
      least: core.report(StopwatchStat.Least),
      greatest: core.report(StopwatchStat.Greatest),
      count: core.report(StopwatchStat.Count),
      total: core.report(StopwatchStat.Total),
      sum: core.report(StopwatchStat.Sum),
      squares: core.report(StopwatchStat.Squares),
      grossTotal: core.report(StopwatchStat.GrossTotal),
      grossSquares: core.report(StopwatchStat.GrossSquares),
    };
  }
}
