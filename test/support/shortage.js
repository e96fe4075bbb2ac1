// Runs a function in a process of its own, in which it can use up all file descriptors.

import { writeFileSync } from 'node:fs';

/**
 * Runs `scene({ load, heap, exhaust, data })` in the sandbox's folder, and returns its result by way of JSON. The
 * function is sent as text, so it can use nothing around it. `load` imports a path under dist/. `exhaust` takes every
 * free descriptor, and returns a function that releases them.
 */
export async function runShortOfDescriptors(sandbox, scene, data) {
  const source = `
    import { closeSync, openSync, writeSync } from 'node:fs';
    const load = (path) => import(new URL(path, ${JSON.stringify(new URL('../../dist/', import.meta.url))}));
    const heap = (await load('bindings/entrypoints/index.js')).SharedHeap.create();
    function exhaust() {
      const taken = [];
      try {
        for (;;) taken.push(openSync('/dev/null'));
      } catch (error) {
        if (error.code !== 'EMFILE') throw error;
      }
      return () => taken.forEach((fd) => closeSync(fd));
    }
    const result = await (${scene})({ load, heap, exhaust, data: ${JSON.stringify(data)} });
    writeSync(1, JSON.stringify(result ?? null));
    process.exit();`;
  writeFileSync(sandbox.path('scene.mjs'), source);
  return JSON.parse(await sandbox.run('bash', '-c', 'ulimit -n 200; exec "$@"', '-', process.execPath, 'scene.mjs'));
}
