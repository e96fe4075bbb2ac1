import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { expectRecovery, INTERFERENCES } from '../recovery/interference.js';
import { startDaemon, useRunDirectory } from '../support/control.js';
import { items, NET, newSandbox, select } from '../support/ovsdb.js';
import { ALL_CASES, expectAllPassed, folder, run, SINGLE_THREAD_CASES } from './support.js';
import { esbuild, tool } from './tools/index.js';

test.each([
  ['this Node', process.execPath, [], 'node'],
  ['Node 24', tool('node'), [], 'node'],
  ['Deno', tool('deno'), ['run', '--allow-read'], 'web'],
  ['Bun, with web Workers', tool('bun'), [], 'web'],
  ['Bun, with worker_threads', tool('bun'), [], 'node'],
  ['Bun 1.3, with web Workers', tool('bun13'), [], 'web'],
  ['Bun 1.3, with worker_threads', tool('bun13'), [], 'node'],
])('the contract holds in %s', (name, command, flags, workers) => {
  console.log(`${name}: ${run(command, ['--version']).split('\n')[0]}`);
  expectAllPassed(JSON.parse(run(command, [...flags, 'contract/server.js', workers])), ALL_CASES);
});

test.each([
  ['Node 24', tool('node'), []],
  ['Deno', tool('deno'), ['run', '--allow-all']],
  ['Bun', tool('bun'), []],
])('the example service answers the installed cuckooctl in %s', async (_, command, flags) => {
  const runDirectory = useRunDirectory();
  const service = await startDaemon(
    command,
    [...flags, join(folder, 'examples/service.js')],
    join(runDirectory, 'service.pid'),
  );
  const ask = (...args) => run(join(folder, 'node_modules/.bin/cuckooctl'), ['-t', 'service', '-T', '30', ...args]);
  await expect.poll(() => ask('map/dump', 'hits'), { timeout: 60_000 }).toMatch(/^"\/page\/0": \d+$/m);
  expect([ask('exit'), await service.exited, readdirSync(runDirectory)]).toEqual(['', [0, null], []]);
});

test.each([
  ['Node 24', tool('node'), 'node', false],
  ['Bun, with web Workers', tool('bun'), 'web', false],
  ['Bun, with worker_threads', tool('bun'), 'node', false],
  ['Bun 1.3, with web Workers', tool('bun13'), 'web', true],
  ['Bun 1.3, with worker_threads', tool('bun13'), 'node', true],
])('a worker’s own worker is recovered only if it stops with it, in %s', (_, command, workers, runsOn) => {
  expect(JSON.parse(run(command, ['contract/nested.js', workers]))).toEqual(
    runsOn ? { threads: 2, isLocked: true, answers: true } : { threads: 1, isLocked: false },
  );
});

test.each(Object.keys(INTERFERENCES))('in Node 24, recovery survives %s', (interference) => {
  expectRecovery(tool('node'), interference, join(folder, 'interference'));
});

test.each(['removing the worker’s listeners', 'a prepended listener that throws', 'an exit event that is not real'])(
  'in Bun, recovery survives %s',
  (interference) => expectRecovery(tool('bun'), interference, join(folder, 'interference')),
);

test.each([
  ['Node 24', tool('node'), []],
  ['Deno', tool('deno'), ['run', '--allow-all']],
  ['Bun', tool('bun'), []],
])('the installed cuckoo-ovsdb serves, reads on a worker, compacts and ends in %s', async (_, command, flags) => {
  const sandbox = newSandbox();
  writeFileSync(sandbox.path('schema'), JSON.stringify(NET));
  const main = join(folder, 'node_modules/shared-cuckoo/dist/ovsdb/command/main.js');
  const server = await sandbox.serve([command, ...flags, main], 'db', ['--create-from=schema', '-vconsole:warn', 'db']);
  await server.client.call('transact', 'Net', ...items(2500));
  expect((await server.client.call('transact', 'Net', select()))[0].rows).toHaveLength(2500);
  await server.appctl('ovsdb-server/compact');
  expect([await server.stop(), server.output]).toEqual([0, '']);
});

test('the Deno example runs', () => {
  expect(run(tool('deno'), ['run', '--allow-read', 'examples/deno/main.js'])).toBe('200000 rolls of 6 faces\n');
});

/** As Wrangler bundles: the .wasm stays a module of its own. */
async function bundleForEdge(condition) {
  const outfile = join(folder, condition, 'worker.js');
  const options = { bundle: true, format: 'esm', conditions: [condition], external: ['*.wasm', '*.wasm?module'] };
  await esbuild.build({ ...options, entryPoints: [join(folder, 'contract/workerd.js')], outfile });
  return readFileSync(outfile, 'utf8');
}

test('the single-thread contract and the edge example run in workerd, with nothing compiled at run time', async () => {
  const bundle = (await bundleForEdge('workerd')).replace('"../../core.wasm"', '"./core.wasm"');
  expect(bundle).not.toContain('release-wasm');
  writeFileSync(join(folder, 'workerd/worker.js'), bundle);
  writeFileSync(
    join(folder, 'config.capnp'),
    `using Workerd = import "/workerd/workerd.capnp";
    const config :Workerd.Config = (services = [(name = "main", worker = (compatibilityDate = "2026-01-01", modules = [
      (name = "worker.js", esModule = embed "workerd/worker.js"),
      (name = "core.wasm", wasm = embed "node_modules/shared-cuckoo/dist/core.wasm")]))]);`,
  );
  expectAllPassed(JSON.parse(run(tool('workerd'), ['test', 'config.capnp'])), SINGLE_THREAD_CASES);
});

test('the edge-light condition imports the core in Vercel’s way', async () => {
  expect(await bundleForEdge('edge-light')).toContain('from "../../core.wasm?module"');
});
