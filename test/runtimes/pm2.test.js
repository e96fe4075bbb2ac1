import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { compileService, expectOneService, LIMIT, PROCESSES } from '../support/http-service.js';
import { Sandbox } from '../support/processes.js';
import { tool } from './tools/index.js';

test('under pm2 the HTTP example renders a page once, keeps it over a kill and a reload, and has one limit', async () => {
  compileService();
  const sandbox = new Sandbox();
  // Nothing is inherited, such as a key for pm2's online service. The rest turn off its version checks and its agent.
  sandbox.env = {
    PATH: process.env.PATH,
    HOME: sandbox.folder,
    PM2_HOME: sandbox.path('pm2'),
    PM2_DISCRETE_MODE: 'true',
    PM2_DISABLE_VERSION_CHECK: 'true',
    PM2_NO_INTERACTION: 'true',
  };
  mkdirSync(sandbox.path('pm2'));
  writeFileSync(sandbox.path('pm2/touch'), '');
  writeFileSync(sandbox.path('pm2/module_conf.json'), '{ "pm2": { "sysmonit": "false" } }');
  const pm2 = (...args) => sandbox.run(process.execPath, tool('pm2'), ...args);
  onTestFinished(() => pm2('kill').finally(() => sandbox.close()));
  const log = (name) => (existsSync(sandbox.path(name)) ? readFileSync(sandbox.path(name), 'utf8') : '');

  await pm2(
    ['start', resolve('build/http-service/server.js'), '--name', 'service', '-i', `${PROCESSES}`],
    ['--merge-logs', '--output', sandbox.path('output'), '--error', sandbox.path('errors')],
    ['--', '--port=0', `--limit=${LIMIT}`, `--directory=${sandbox.path('heaps')}`],
  );
  await expectOneService(
    () => log('output'),
    () => pm2('reload', 'service'),
  );
  await pm2('stop', 'service');
  expect([log('errors'), readdirSync(sandbox.path('heaps'))]).toEqual(['', []]);
});
