import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { expect } from 'vitest';
import { folder } from './support.js';
import { esbuild, webpack } from './tools/index.js';

/** The text of a production build with webpack's defaults. */
export async function webpackBuild(options, outputFolder) {
  const path = join(folder, outputFolder);
  const stats = await promisify(webpack)({
    mode: 'production',
    context: folder,
    ...options,
    output: { path, ...options.output },
  });
  expect(stats.toJson().errors).toEqual([]);
  return readFileSync(join(path, 'main.js'), 'utf8');
}

/** How often a bundle holds the `release` or the `checked` core. */
export async function coresIn(bundle, build = 'release') {
  const file = join(folder, `node_modules/shared-cuckoo/dist/bindings/core/wasm/${build}-wasm.js`);
  const { default: core } = await import(pathToFileURL(file));
  // Both are printed by one tool, so that their quotes and escapes agree.
  const print = async (code) => (await esbuild.transform(code)).code;
  const literal = (await print(`use(${JSON.stringify(core)})`)).trim().slice('use('.length, -');'.length);
  return (await print(bundle)).split(literal).length - 1;
}
