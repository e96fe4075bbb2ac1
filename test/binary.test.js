import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { expect, test } from 'vitest';

const SECTION = { code: 10, data: 11 };
const read = (build) => readFileSync(new URL(`../build/${build}.wasm`, import.meta.url));

function sectionIds(bytes) {
  const ids = [];
  for (let at = 8; at < bytes.length; ) {
    ids.push(bytes[at++]);
    let size = 0;
    for (let shift = 0, more = true; more; shift += 7) {
      more = bytes[at] >= 128;
      size |= (bytes[at++] & 127) << shift;
    }
    at += size;
  }
  return ids;
}

test.each(['release', 'checked'])('the %s core has no data section for a new thread to rewrite', (build) => {
  expect(sectionIds(read(build))).toContain(SECTION.code);
  expect(sectionIds(read(build))).not.toContain(SECTION.data);
});

test('the release core has none of the checked build’s hooks', () => {
  const imports = WebAssembly.Module.imports(new WebAssembly.Module(read('release')));
  expect(imports.map(({ name }) => name).sort()).toEqual([
    'expiryTime',
    'memory',
    'notifyAcrossProcesses',
    'now',
    'sleepAcrossProcesses',
  ]);
});

test('the release core waits in one function, which has no locals for V8’s baseline compiler to overwrite', () => {
  const disassembler = createRequire(import.meta.url).resolve('binaryen/bin/wasm-dis');
  const waiting = execFileSync(process.execPath, [disassembler, 'build/release.wasm'], {
    encoding: 'utf8',
    maxBuffer: 2 ** 26,
  })
    .split('\n (func ')
    .filter((body) => body.includes('memory.atomic.wait'));
  expect(waiting).toHaveLength(1);
  expect(waiting[0]).not.toMatch(/\(local \$|loop/);
});
