// Unusual hosts: what one that lacks something is told, and one with several realms.

import { spawnSync } from 'node:child_process';
import { createContext } from 'node:vm';
import { MessageChannel, moveMessagePortToContext, receiveMessageOnPort } from 'node:worker_threads';
import { SharedHeap } from 'shared-cuckoo';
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
  expect(errorWith(refuse)).toMatch(/^ERR_UNSUPPORTED .*refused to reserve \d+ MiB.*lower maxBytes/);
});

test.runIf(process.platform === 'linux')('under ulimit -v, the error names the flag that cures it', () => {
  // Two heaps, because Node 24 turns its trap handler off by itself where not even one would fit.
  const program = `
    const { SharedHeap } = require('shared-cuckoo');
    try {
      console.log([0, 1].map(() => SharedHeap.create({ maxBytes: 2 ** 18, maxThreads: 1 })).length);
    } catch (error) {
      console.log(error.code, error.message);
    }`;
  const limited = (...flags) =>
    spawnSync('sh', ['-c', 'ulimit -v 17000000 && exec "$@"', 'sh', process.execPath, ...flags, '-e', program], {
      encoding: 'utf8',
      env: { NO_COLOR: '1' },
    }).stdout;
  expect(limited()).toMatch(/^ERR_UNSUPPORTED .*ulimit -v.*--disable-wasm-trap-handler/);
  expect(limited('--disable-wasm-trap-handler')).toBe('2\n');
});

test.each(['as it arrives', 'frozen'])('a handle from another realm attaches, %s, and is left as it was', (state) => {
  const heap = SharedHeap.create();
  heap.atomic('a', 'u8', 7);
  const { port1, port2 } = new MessageChannel();
  const foreignPort = moveMessagePortToContext(port2, createContext());
  port1.postMessage(heap.handle);
  const foreign = receiveMessageOnPort(foreignPort).message;
  port1.close();
  if (state === 'frozen') Object.freeze(foreign.module);
  heap.detach();
  expect(SharedHeap.attach(foreign).atomic('a', 'u8').load()).toBe(7);
  expect(foreign.module).not.toBeInstanceOf(WebAssembly.Module);
});
