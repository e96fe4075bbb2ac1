import { spawnSync } from 'node:child_process';
import { expect, inject } from 'vitest';

/** An empty project in which the packed package is installed. */
export const folder = inject('folder');

/** Runs a command, which must succeed, and returns what it printed. */
export function run(command, args, cwd = folder) {
  const env = { ...process.env, NO_COLOR: '1', DENO_NO_UPDATE_CHECK: '1', DO_NOT_TRACK: '1' };
  const { status, stdout, stderr, error } = spawnSync(command, args, { cwd, env, encoding: 'utf8', timeout: 230_000 });
  expect(status, `${command} ${args.join(' ')}\n${error ?? ''}${stdout}${stderr}`).toBe(0);
  return stdout;
}

export const SINGLE_THREAD_CASES = 12;
export const ALL_CASES = 21;

/** `report` maps each case's name to "ok" or to its error. */
export function expectAllPassed(report, count) {
  expect(Object.entries(report).filter(([, outcome]) => outcome !== 'ok')).toEqual([]);
  expect(Object.keys(report)).toHaveLength(count);
}
