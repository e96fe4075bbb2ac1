// Recovery shares Node's emitters with the application.

import { spawnSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { expectRecovery, INTERFERENCES } from './interference.js';

test.each(Object.keys(INTERFERENCES))('recovery survives %s', (interference) => {
  expectRecovery(process.execPath, interference, 'build/interference');
});

/** Runs CommonJS in which `fresh()` evaluates the package anew, and returns what it prints. */
function withCopies(body) {
  const program = `
    const threads = require('node:worker_threads');
    function fresh() {
      for (const file in require.cache) delete require.cache[file];
      return require('shared-cuckoo').SharedHeap;
    }
    (async () => { ${body} })();`;
  const source = `new (require('node:worker_threads').Worker)(${JSON.stringify(program)}, { eval: true })`;
  const { stdout, stderr } = spawnSync(process.execPath, ['--expose-gc', '-e', source], { encoding: 'utf8' });
  expect(stderr).toBe('');
  return JSON.parse(stdout);
}

test('evaluating the package again adds no listener and no channel, and keeps nothing alive', () => {
  const counts = withCopies(`
    let channels = 0;
    threads.BroadcastChannel = class extends threads.BroadcastChannel {
      constructor(name) { super(name); channels++; }
    };
    const before = [process.listenerCount('worker'), process.listenerCount('exit')];
    const copies = Array.from({ length: 12 }, () => {
      const heap = fresh().create({ maxBytes: 2 ** 18 });
      heap.handle;
      heap.detach();
      return new WeakRef(heap.constructor);
    });
    // Node lists every module that this one has loaded.
    module.children.length = 0;
    const added = [process.listenerCount('worker') - before[0], process.listenerCount('exit') - before[1]];
    // The first copy does the listening, and the last is still cached. The rest go once they have seen their detach.
    const alive = () => copies.slice(1, -1).filter((copy) => copy.deref()).length;
    for (let turn = 0; turn < 100 && alive() > 0; turn++) {
      await new Promise((resolve) => setTimeout(resolve));
      gc();
    }
    console.log(JSON.stringify([added, channels, alive()]));`);
  expect(counts).toEqual([[1, 1], 1, 0]);
});

test('each copy in a thread recovers its own heaps', () => {
  const counts = withCopies(`
    const heaps = [fresh().create(), fresh().create()];
    const worker = new threads.Worker(\`
      const { parentPort, workerData } = require('node:worker_threads');
      for (const handle of workerData) require('shared-cuckoo').SharedHeap.attach(handle);
      parentPort.on('message', () => {}).postMessage('ready');\`,
      { eval: true, workerData: heaps.map((heap) => heap.handle) });
    await require('node:events').once(worker, 'message');
    const count = () => heaps.map((heap) => heap.stats().threads);
    const before = count();
    await worker.removeAllListeners().terminate();
    console.log(JSON.stringify([...before, ...count()]));`);
  expect(counts).toEqual([2, 2, 1, 1]);
});
