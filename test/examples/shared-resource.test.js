import { execFileSync } from 'node:child_process';
import { expect, test } from 'vitest';

test('the sieve is built once and torn down once', () => {
  const output = execFileSync(process.execPath, ['examples/shared-resource.js'], { encoding: 'utf8' });
  expect(output).toMatch(/^thread \d+ builds the sieve\nthread 1 tears it down\n1270607 primes below 20000000\n$/);
});
