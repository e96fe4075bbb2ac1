import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { ALL_CASES, expectAllPassed, folder, run } from './support.js';
import { tool } from './tools/index.js';

const RUNTIMES = {
  'this Node': [process.execPath],
  'Node 24': [tool('node')],
  Bun: [tool('bun')],
  Deno: [tool('deno'), 'run', '--allow-all'],
};

function newDirectory() {
  const directory = mkdtempSync('/dev/shm/shared-cuckoo-test-');
  onTestFinished(() => rmSync(directory, { recursive: true }));
  return directory;
}

test.each([
  ['this Node', 'main', 'this Node'],
  ['this Node', 'handle', 'Node 24'],
  ['Node 24', 'name', 'this Node'],
  ['Bun', 'main', 'Deno'],
  ['Deno', 'main', 'Bun'],
  ['Bun', 'handle', 'Bun'],
  ['Deno', 'name', 'Deno'],
])('the contract holds between %s and other processes (by %s) in %s', (first, who, others) => {
  const [command, ...flags] = RUNTIMES[first];
  const report = run(command, [...flags, 'contract/processes.js', newDirectory(), who, ...RUNTIMES[others]]);
  expectAllPassed(JSON.parse(report), ALL_CASES);
});

test.each([
  ['Bun 1.3', tool('bun13'), []],
  ['Deno without --allow-all', tool('deno'), ['run', '--no-prompt', '--allow-read']],
])('%s is refused, and can fall back', (_, command, flags) => {
  const program = `
    import { openHeap } from 'shared-cuckoo/processes';
    const options = { directory: ${JSON.stringify(newDirectory())} };
    try {
      openHeap('heap', options);
    } catch (error) {
      console.log(error.code, openHeap('heap', { ...options, fallback: true }).stats().threads);
    }`;
  writeFileSync(join(folder, 'fallback.js'), program);
  expect(run(command, [...flags, 'fallback.js'])).toBe('ERR_UNSUPPORTED 1\n');
});
