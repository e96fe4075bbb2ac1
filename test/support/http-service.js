// What the HTTP example must do in several processes, whoever starts them.

import { spawnSync } from 'node:child_process';
import { get } from 'node:http';
import { expect } from 'vitest';
import { until } from './processes.js';

export const [PROCESSES, LIMIT] = [3, 150];

export function compileService() {
  const compiler = ['node_modules/typescript/bin/tsc', '-p', 'examples/http-service'];
  const { status, stdout } = spawnSync(process.execPath, compiler, { encoding: 'utf8' });
  expect([stdout, status]).toEqual(['', 0]);
}

/** On a new connection, which may go to any process. */
function visit(origin) {
  return new Promise((resolve, reject) => {
    get(`${origin}/pages/cold`, { agent: false }, async (reply) => {
      const { statusCode: status, headers } = reply;
      const body = (await reply.toArray()).join('');
      resolve({ status, cache: headers['x-cache'], pid: Number(headers['x-worker']), body });
    }).on('error', reject);
  });
}

/** `output` gives what the processes have printed so far. `reload`, if given, replaces them all. */
export async function expectOneService(output, reload) {
  const started = () => Array.from(output().matchAll(/(\d+): try (http:\S+)\/pages/g));
  const untilStarted = (count) => until(() => started().length === count);
  await untilStarted(PROCESSES);
  const replies = [];
  const visits = async (count) => {
    const some = await Promise.all(Array.from({ length: count }, () => visit(started().at(-1)[2])));
    replies.push(...some);
    return some;
  };
  /** Returns the processes that have answered. */
  const visitAll = async () => {
    const pids = new Set((await visits(30)).map(({ pid }) => pid));
    expect(pids.size).toBe(PROCESSES);
    return [...pids];
  };

  await visitAll();
  const renderer = replies.find(({ cache }) => cache === 'miss').pid;
  process.kill(renderer, 'SIGKILL');
  await untilStarted(PROCESSES + 1);
  const survivors = await visitAll();
  expect(survivors).not.toContain(renderer);
  if (reload) {
    await reload();
    await untilStarted(2 * PROCESSES + 1);
    expect((await visitAll()).filter((pid) => survivors.includes(pid))).toEqual([]);
  }
  await visits(LIMIT);

  const admitted = replies.filter(({ status }) => status !== 429);
  expect(admitted.map(({ cache }) => cache).sort()).toEqual([...Array(LIMIT - 1).fill('hit'), 'miss']);
  expect(new Set(admitted.map(({ body }) => body)).size).toBe(1);
}
