import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { compileService, expectOneService, LIMIT, PROCESSES } from '../support/http-service.js';
import { Sandbox } from '../support/processes.js';

beforeAll(compileService, 120_000);

function newFile() {
  const folder = mkdtempSync(join(tmpdir(), 'http-service-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  return join(folder, 'pages');
}

async function start(file, ...options) {
  const child = spawn(process.execPath, [
    'build/http-service/main.js',
    '--port=0',
    '--workers=2',
    `--file=${file}`,
    ...options,
  ]);
  onTestFinished(() => child.kill('SIGKILL'));
  const output = { stdout: '', stderr: '' };
  const closed = once(child, 'close');
  const origin = await new Promise((resolve, reject) => {
    for (const name of Object.keys(output)) {
      child[name].setEncoding('utf8').on('data', (text) => {
        output[name] += text;
        const found = /(http:\S+)\/pages/.exec(output.stdout);
        if (found) resolve(found[1]);
      });
    }
    closed.then(() => reject(new Error(output.stderr)));
  });
  return {
    async get(topic, sent) {
      const reply = await fetch(`${origin}/pages/${topic}`, { headers: sent });
      const { status, headers } = reply;
      return { status, cache: headers.get('x-cache'), worker: headers.get('x-worker'), body: await reply.text() };
    },
    async stop(signal) {
      child.kill(signal);
      return { code: (await closed)[0], ...output };
    },
  };
}

test('the workers render a cold page once, keep a topic as text, and share one limit', async () => {
  const service = await start(newFile(), '--limit=23');
  const replies = await Promise.all(Array.from({ length: 20 }, () => service.get('cold')));
  const distinct = (field) => new Set(replies.map((reply) => reply[field])).size;
  expect([distinct('body'), distinct('worker')]).toEqual([1, 2]);
  expect(replies.map(({ cache }) => cache).sort()).toEqual([...Array(19).fill('hit'), 'miss']);

  expect((await service.get(encodeURIComponent('<b>"&'))).body).toContain('<h1>&#60;b&#62;&#34;&#38;</h1>');
  expect(await service.get('%ff')).toMatchObject({ status: 400, body: 'Bad Request' });
  const statuses = [];
  for (const client of ['a', 'b', 'c'])
    statuses.push((await service.get('cold', { 'x-forwarded-for': client })).status);
  expect(statuses).toEqual([200, 429, 429]);
  expect(await service.stop('SIGTERM')).toMatchObject({ code: 0, stderr: '' });
});

test('pages outlive a restart, and a missing or damaged file means a cold start', async () => {
  const file = newFile();
  const visit = async (signal) => {
    const service = await start(file);
    return { ...(await service.get('kept')), ...(await service.stop(signal)) };
  };
  const first = await visit('SIGTERM');
  expect(first).toMatchObject({ code: 0, cache: 'miss', stderr: '' });
  expect(first.stdout).toMatch(/^no saved pages\n.*\npages saved: 1\n$/);

  const second = await visit('SIGINT');
  expect(second).toMatchObject({ code: 0, cache: 'hit', body: first.body, stderr: '' });
  expect(second.stdout).toMatch(/^pages loaded: 1\n.*\npages saved: 1\n$/);

  writeFileSync(file, readFileSync(file).subarray(0, -1));
  const third = await visit('SIGTERM');
  expect(third).toMatchObject({ code: 0, cache: 'miss', stderr: expect.stringContaining('ignoring the saved pages') });
});

test('under node:cluster the processes render a page once, keep it when one is killed, and share one limit', async () => {
  const sandbox = new Sandbox();
  onTestFinished(() => sandbox.close());
  const options = ['--port=0', `--workers=${PROCESSES}`, `--limit=${LIMIT}`, `--directory=${sandbox.path('heaps')}`];
  const primary = sandbox.start([process.execPath, resolve('build/http-service/cluster.js'), ...options]);
  await expectOneService(() => primary.output);
  expect([await primary.stop(), readdirSync(sandbox.path('heaps'))]).toEqual([0, []]);
  expect(primary.output.replace(/^\d+: try .*\n/gm, '')).toBe('');
});
