// Builds dist/: both cores (AssemblyScript, then wasm-opt), and the bindings as ES modules and as CommonJS.
// With the argument `checked`, rebuilds that core alone.

import { execFile } from 'node:child_process';
import { chmodSync, copyFileSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { splitCore } from './split-core.js';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
const require = createRequire(import.meta.url);

/** Named one by one: Node 20 rejects what wasm-opt writes with all features on. */
const FEATURES = ['threads', 'simd', 'bulk-memory', 'sign-ext', 'nontrapping-float-to-int', 'mutable-globals'];
/** See the functions. Both cores are compiled with names for this; the release's are dropped. */
const NEVER_INLINED = [
  '--no-inline=*/sleepOn',
  '--no-inline=*/hashOf',
  '--no-inline=*/dropCache',
  '--no-inline=*/write-narrow/*Anywhere',
  '--no-inline=*/write-narrow/finish*',
];
const CORES = {
  // The first flag folds constants into the offsets of loads, which is right because no address in the core wraps.
  release: {
    entry: 'assembly/index.ts',
    flags: ['--low-memory-unused', '-O3', '-O3', '-O3', '--reorder-globals-always'],
  },
  checked: { entry: 'assembly/checked.ts', flags: ['-O1', '-g'] },
};

/**
 * @param {string} tool
 * @param {string[]} args
 */
async function run(tool, args) {
  try {
    const options = { maxBuffer: 2 ** 26 };
    return (await promisify(execFile)(process.execPath, [require.resolve(tool), ...args], options)).stdout;
  } catch (error) {
    console.error(error.stdout + error.stderr || error.message);
    process.exit(1);
  }
}

/**
 * Writes a module whose default export is that value, in both formats.
 * @param {string} path
 * @param {unknown} value
 */
function embed(path, value) {
  writeFileSync(`dist/bindings/${path}`, `export default ${JSON.stringify(value)};\n`);
  writeFileSync(`dist/cjs/bindings/${path}`, `module.exports = ${JSON.stringify(value)};\n`);
}

/**
 * Bytes as text: first all 256 values, the commonest first, and then each byte's place in that list. A number
 * is one of the 86 characters from "(" on, without the backslash, after "#" or "$" if it is 86 or 172 more.
 * Base64 would hide the repetitions from gzip, and cost 6 KB.
 * @param {Uint8Array} bytes
 */
function encodeAsText(bytes) {
  const counts = Array(256).fill(0);
  for (const byte of bytes) counts[byte]++;
  const ranked = [...counts.keys()].sort((a, b) => counts[b] - counts[a]);
  const digit = (/** @type {number} */ value) => String.fromCharCode(value + (value < 52 ? 40 : 41));
  return [...ranked, ...bytes.map((byte) => ranked.indexOf(byte))]
    .map((number) => ['', '#', '$'][Math.floor(number / 86)] + digit(number % 86))
    .join('');
}

/**
 * Copies in msgpackr's build without eval. As a dependency it would bring a native addon with an install
 * script, and share its buffers and extensions with the application's own use of it.
 */
function embedMsgpackr() {
  const file = require.resolve('msgpackr/index-no-eval');
  const read = (/** @type {string} */ name) => readFileSync(join(file, '../..', name), 'utf8');
  const factory = /^}\)\(this, \(function \(exports\) \{(.*)^}\)\);$/ms.exec(readFileSync(file, 'utf8'))?.[1];
  if (!factory) throw new Error(`${file} no longer has the wrapper that this script removes`);
  const names = '{ clearSource, Packr, REUSE_BUFFER_MODE, Unpackr }';
  // Without Buffer, it takes the same paths in every runtime.
  const source = `/*! msgpackr ${JSON.parse(read('package.json')).version}\n\n${read('LICENSE')}*/
const ${names} = (function (exports, Buffer) {${factory}return exports;\n})({});\n`;
  writeFileSync('dist/bindings/structured/msgpackr.js', `${source}export ${names};\n`);
  writeFileSync('dist/cjs/bindings/structured/msgpackr.js', `${source}module.exports = ${names};\n`);
}

/** @param {keyof typeof CORES} target */
async function buildCore(target) {
  const { entry, flags } = CORES[target];
  const [plain, optimised] = [`build/${target}.unoptimised.wasm`, `build/${target}.wasm`];
  // asc does not optimise: its pipeline has Binaryen's avoid-reinterprets pass, which reads an atomically
  // loaded word a second time, with a plain load, where its bits are used as a float.
  await run('assemblyscript/bin/asc.js', [entry, '--target', target, '--outFile', plain]);
  await run('binaryen/bin/wasm-opt', [
    plain,
    '-o',
    optimised,
    ...FEATURES.map((name) => `--enable-${name}`),
    ...NEVER_INLINED,
    ...flags,
  ]);
  if (target === 'checked') return embed('core/wasm/checked-wasm.js', encodeAsText(readFileSync(optimised)));
  const lists = [...readFileSync('assembly/optional.ts', 'utf8').matchAll(/^export \{(.*?)\}/gms)];
  const optional = new Set(lists.flatMap(([, names]) => names.match(/\w+/g) ?? []));
  const text = await run('binaryen/bin/wasm-dis', [optimised]);
  const { base, steps, inserted } = splitCore(readFileSync(optimised), text, optional);
  embed('core/wasm/release-wasm.js', encodeAsText(base));
  embed('core/wasm/optional-wasm.js', { steps, inserted: encodeAsText(inserted) });
}

if (process.argv[2] === 'checked') {
  await buildCore('checked');
} else {
  rmSync('dist', { recursive: true, force: true });
  for (const folder of ['dist', 'dist/cjs']) mkdirSync(`${folder}/bindings/core/wasm`, { recursive: true });
  writeFileSync('dist/cjs/package.json', '{ "type": "commonjs" }\n');
  await Promise.all([
    buildCore('release'),
    buildCore('checked'),
    run('typescript/bin/tsc', []),
    run('typescript/bin/tsc', ['-p', 'tsconfig.cjs.json']),
  ]);
  embed('diagnostics/version.js', require('../package.json').version);
  embedMsgpackr();
  for (const path of ['bindings/processes/location.js', 'ovsdb/reads/location.js']) {
    writeFileSync(`dist/${path}`, 'export default () => import.meta.url;\n');
    writeFileSync(`dist/cjs/${path}`, 'module.exports = () => __filename;\n');
  }
  for (const command of Object.values(require('../package.json').bin)) chmodSync(command, 0o755);
  copyFileSync('build/release.wasm', 'dist/core.wasm');
}
