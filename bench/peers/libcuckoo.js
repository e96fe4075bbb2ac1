// Builds and drives libcuckoo.cc. It times itself, so talking to it costs it nothing.

import { spawn, spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';

/** Undefined where g++ or libcuckoo's headers are not installed. */
export function startLibcuckoo() {
  const probe = spawnSync('g++', ['-E', '-x', 'c++', '-'], { input: '#include <libcuckoo/cuckoohash_config.hh>' });
  if (probe.status !== 0) return undefined;
  const folder = mkdtempSync(join(tmpdir(), 'shared-cuckoo-bench-'));
  const [program, file] = [join(folder, 'libcuckoo'), join(folder, 'keys')];
  const source = fileURLToPath(new URL('./libcuckoo.cc', import.meta.url));
  const flags = ['-std=c++17', '-O3', '-march=native', '-DNDEBUG', '-pthread'];
  const build = spawnSync('g++', [...flags, source, '-o', program], { encoding: 'utf8' });
  if (build.status !== 0) throw new Error(`libcuckoo.cc does not compile:\n${build.stderr}`);
  const child = spawn(program, { stdio: ['pipe', 'pipe', 'inherit'] });
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  return {
    /** @param {string} work @param {Uint32Array} keys @param {Uint32Array} values */
    async run(work, keys, values = keys, threads = 1) {
      writeFileSync(
        file,
        Buffer.concat([keys, values].map((part) => Buffer.from(part.buffer, part.byteOffset, part.byteLength))),
      );
      child.stdin.write(`${work}\n${threads}\n${file}\n`);
      const [answer, ms] = (await lines.next()).value.split(' ').map(Number);
      return { answer, ms };
    },
    close() {
      child.stdin.end();
      rmSync(folder, { recursive: true });
    },
  };
}
