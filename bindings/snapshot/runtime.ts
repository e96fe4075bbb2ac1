// What snapshots need of the runtime. Nothing is imported, so that this entry also loads in a browser.

/** Milliseconds of work between turns of the event loop. */
const SLICE = 4;

/** A Node module, where the runtime has it. Some edge runtimes have a `getBuiltinModule` that only throws. */
export const builtin = ((name: string) =>
  globalThis.process?.versions?.node
    ? globalThis.process.getBuiltinModule?.(name)
    : undefined) as NodeJS.Process['getBuiltinModule'];

function nextTurn(resume: () => void): void {
  const timers = builtin('node:timers');
  if (timers) {
    timers.setImmediate(resume);
  } else if (typeof MessageChannel === 'function') {
    // A hidden tab runs one timer a second.
    const { port1, port2 } = new MessageChannel();
    port1.onmessage = () => {
      port1.close();
      resume();
    };
    port2.postMessage(0);
  } else {
    setTimeout(resume);
  }
}

/** A stream that is always ready runs on microtasks alone, and would keep timers and I/O waiting until its end. */
export class Pacer {
  #since = performance.now();

  async giveWay(): Promise<void> {
    if (performance.now() - this.#since < SLICE) return;
    await new Promise<void>(nextTurn);
    this.#since = performance.now();
  }
}
