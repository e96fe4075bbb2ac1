import { execFileSync } from 'node:child_process';
import { expect, test } from 'vitest';

test('the pool’s cache survives its aborted tasks', () => {
  const lines = execFileSync(process.execPath, ['examples/piscina/main.js'], { encoding: 'utf8' }).trim().split('\n');
  expect(lines.pop()).toMatch(/^6 tasks aborted; \d{6,} cached, 0 wrong; 1 thread left$/);
  expect(lines).toEqual(Array(6).fill('below 100,000, 77031 takes the most steps: 350'));
});
