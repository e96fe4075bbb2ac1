import { mkdtempSync, rmSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { ALL_CASES, expectAllPassed, run } from './support.js';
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

test('Bun 1.3 is refused, and can fall back', () => {
  const program = `
    import { openHeap } from 'shared-cuckoo/processes';
    const options = { directory: ${JSON.stringify(newDirectory())} };
    try {
      openHeap('heap', options);
    } catch (error) {
      console.log(error.code, openHeap('heap', { ...options, fallback: true }).stats().threads);
    }`;
  expect(run(tool('bun13'), ['-e', program])).toBe('ERR_UNSUPPORTED 1\n');
});
