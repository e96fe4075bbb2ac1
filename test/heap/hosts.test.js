// What a host that lacks something is told.

import { spawnSync } from 'node:child_process';
import { expect, test } from 'vitest';

function errorWith(preamble) {
  const program = `${preamble}; const { SharedHeap } = await import('shared-cuckoo'); try { SharedHeap.create() } catch (error) { console.log(error.code, error.message) }`;
  return spawnSync(process.execPath, ['--input-type=module', '-e', program], { encoding: 'utf8' }).stdout;
}

test('a core that does not compile asks for threads and SIMD', () => {
  const refuse = "WebAssembly.Module = function () { throw new WebAssembly.CompileError('invalid opcode 0xfd') }";
  expect(errorWith(refuse)).toMatch(/^ERR_UNSUPPORTED .*invalid opcode 0xfd.*threads and SIMD: update the runtime/);
});

test('a refused reservation asks for a smaller heap', () => {
  const refuse = "WebAssembly.Memory = function () { throw new RangeError('out of memory') }";
  expect(errorWith(refuse)).toMatch(/^ERR_UNSUPPORTED .*refused to reserve \d+ MiB.*Lower maxBytes/);
});
