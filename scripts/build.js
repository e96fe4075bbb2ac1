// Builds dist/: both cores (AssemblyScript, then wasm-opt), each also embedded in a module, and the bindings.
// With the argument `checked`, rebuilds that core alone.

import { execFile } from 'node:child_process';
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
const require = createRequire(import.meta.url);

/** Named one by one: Node 20 rejects what wasm-opt writes with all features on. */
const FEATURES = ['threads', 'simd', 'bulk-memory', 'sign-ext', 'nontrapping-float-to-int', 'mutable-globals'];

/**
 * @param {string} tool
 * @param {string[]} args
 */
async function run(tool, args) {
  try {
    await promisify(execFile)(process.execPath, [require.resolve(tool), ...args]);
  } catch (error) {
    console.error(error.stdout + error.stderr || error.message);
    process.exit(1);
  }
}

/**
 * @param {'release' | 'checked'} target
 * @param {string} entry
 */
async function buildCore(target, entry) {
  await run('assemblyscript/bin/asc.js', [entry, '--target', target]);
  // asc does not optimise: its pipeline has Binaryen's avoid-reinterprets pass, which reads an atomically
  // loaded word a second time, with a plain load, where its bits are used as a float.
  const wasm = `dist/${target}.wasm`;
  const flags = [
    ...FEATURES.map((feature) => `--enable-${feature}`),
    ...(target === 'release' ? ['-O3', '-O3'] : ['-O1', '-g']),
  ];
  await run('binaryen/bin/wasm-opt', [`build/${target}.wasm`, '-o', wasm, ...flags]);
  const base64 = readFileSync(wasm).toString('base64');
  writeFileSync(`dist/bindings/core/${target}-wasm.js`, `export default '${base64}';\n`);
}

if (process.argv[2] === 'checked') {
  await buildCore('checked', 'assembly/checked.ts');
} else {
  rmSync('dist', { recursive: true, force: true });
  mkdirSync('dist/bindings/core', { recursive: true });
  await Promise.all([
    buildCore('release', 'assembly/index.ts'),
    buildCore('checked', 'assembly/checked.ts'),
    run('typescript/bin/tsc', []),
  ]);
}
