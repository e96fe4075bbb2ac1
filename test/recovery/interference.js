// Things that applications do to a Worker and to `process`, none of which may cost a recovery or bring a wrong one.

import { spawnSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';

const RECOVERED = 'threads 1, ownerDied true';
const UNTOUCHED = 'threads 2, locked';

/** Each has a program's body, and what that prints. `look` prints the heap's state, and `start` starts a lock's holder. */
export const INTERFERENCES = {
  'running out of memory, before the error’s listeners': [
    "(await start('hoard')).prependListener('error', (error) => { console.log(error.code); look(); });",
    ['ERR_WORKER_OUT_OF_MEMORY', RECOVERED],
  ],
  'running out of memory, with the error still thrown if nobody listens': [
    "process.on('uncaughtException', (error) => { console.log(error.code); look(); }); await start('hoard');",
    ['ERR_WORKER_OUT_OF_MEMORY', RECOVERED],
  ],
  'an error that comes while the thread still runs': [
    "(await start('linger')).on('error', () => { look(); go.store(2); }).on('exit', look); go.store(1);",
    [UNTOUCHED, RECOVERED],
  ],
  'removing the worker’s listeners': [
    'const worker = await start(); worker.removeAllListeners(); await worker.terminate(); look();',
    [RECOVERED],
  ],
  'removing the listeners of process': [
    'process.removeAllListeners(); await (await start()).terminate(); look();',
    [RECOVERED],
  ],
  'a prepended listener that throws': [
    `process.on('uncaughtException', () => {});
     (await start()).prependListener('exit', () => { look(); throw new Error('planned'); }).terminate();`,
    [RECOVERED],
  ],
  'a listener for new workers that throws': [
    `process.on('uncaughtException', () => {}).prependListener('worker', () => { throw new Error('planned'); });
     await (await start()).terminate(); look();`,
    [RECOVERED],
  ],
  'an exit event that is not real': [
    "const worker = await start(); worker.emit('exit', 0); look(); await worker.terminate(); look();",
    [UNTOUCHED, RECOVERED],
  ],
  'replacing emit': [
    `const worker = await start(); worker.emit = Worker.prototype.emit; await worker.terminate(); look();`,
    [RECOVERED],
  ],
};

const program = (body) => `
  import { once } from 'node:events';
  import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';
  import { SharedHeap } from 'shared-cuckoo';

  const heap = isMainThread ? SharedHeap.create() : SharedHeap.attach(workerData.handle);
  const [mutex, go] = [heap.mutex('m'), heap.atomic('go', 'i32')];
  function look() {
    const guard = mutex.tryLock();
    console.log('threads ' + heap.stats().threads + (guard ? ', ownerDied ' + guard.ownerDied : ', locked'));
  }
  async function start(role) {
    const options = { workerData: { handle: heap.handle, role }, resourceLimits: { maxOldGenerationSizeMb: 24 } };
    const worker = new Worker(new URL(import.meta.url), options);
    await once(worker, 'message');
    worker.postMessage('begin');
    return worker;
  }
  if (isMainThread) {
    ${body}
  } else {
    mutex.lock();
    parentPort.on('message', () => {
      if (workerData.role === 'hoard') for (const kept = []; ; ) kept.push([kept.length]);
      if (workerData.role !== 'linger') return;
      // Node sends the error, and then calls this to end the thread.
      const { exit } = process;
      process.exit = (code) => { while (go.load() !== 2); exit(code); };
      throw new Error('planned');
    });
    // Keeps the thread from leaving the heap by itself as it ends.
    process.on('exit', () => {});
    parentPort.postMessage('ready');
  }`;

/** `folder` must be one from which the package can be imported. */
export function expectRecovery(runtime, interference, folder) {
  const [body, lines] = INTERFERENCES[interference];
  const file = join(folder, 'interference.mjs');
  mkdirSync(folder, { recursive: true });
  writeFileSync(file, program(body));
  const { stdout, stderr, status } = spawnSync(runtime, [file], { encoding: 'utf8', timeout: 120_000 });
  expect([stdout, stderr, status]).toEqual([`${lines.join('\n')}\n`, '', 0]);
}
