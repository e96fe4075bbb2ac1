// Test runners that give each file a realm of its own.

import { writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { expect, test } from 'vitest';
import { folder, run } from './support.js';
import { inTools, tool } from './tools/index.js';

const project = join(folder, 'runners');
const FILES = ['first', 'second', 'third'];

function expectToPass(suffix, source, args) {
  for (const name of FILES) writeFileSync(join(project, `${name}.${suffix}`), source);
  const { numPassedTests } = JSON.parse(run(process.execPath, args, project));
  expect(numPassedTests).toBe(FILES.length);
}

test.each([
  ['node', {}],
  ['jsdom', { testEnvironment: inTools('jest-environment-jsdom'), setupFiles: ['./text-coders.cjs'] }],
])('Jest runs the package in its %s environment', (_, options) => {
  const config = { rootDir: project, testRegex: 'jest\\.cjs$', cacheDirectory: join(folder, 'jest'), ...options };
  const source = "require('./cases.cjs')(require('shared-cuckoo'), { test, expect });";
  const flags = ['--runInBand', '--json', '--no-watchman', '--config', JSON.stringify(config)];
  expectToPass('jest.cjs', source, [tool('jest'), ...flags]);
});

test.each(['vmThreads', 'vmForks'])('Vitest runs the package in its %s pool', (pool) => {
  const source = "import * as api from 'shared-cuckoo'; import cases from './cases.cjs'; cases(api, { test, expect });";
  const flags = ['run', '--globals', '--pool', pool, '--maxWorkers', '1', '--reporter', 'json'];
  expectToPass('spec.js', source, [resolve('node_modules/vitest/vitest.mjs'), ...flags]);
});

test.each([
  ['in each test', {}],
  ['from before the package is loaded', { fakeTimers: { enableGlobally: true } }],
])('expiry follows Jest’s fake timers, when they are on %s', (_, options) => {
  const config = {
    rootDir: project,
    testRegex: 'timers\\.case\\.cjs$',
    cacheDirectory: join(folder, 'jest'),
    ...options,
  };
  const api = "{ ...require('shared-cuckoo'), ...require('shared-cuckoo/cache') }";
  writeFileSync(
    join(project, 'timers.case.cjs'),
    `require('./fake-timers.cjs')(${api}, { test, expect, afterEach }, jest);`,
  );
  const flags = ['--runInBand', '--json', '--no-watchman', '--config', JSON.stringify(config)];
  const { numPassedTests, numTotalTests } = JSON.parse(run(process.execPath, [tool('jest'), ...flags], project));
  expect([numPassedTests > 0, numPassedTests]).toEqual([true, numTotalTests]);
});
