import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { commands } from 'shared-cuckoo/diagnostics';
import { expect, test } from 'vitest';
import { cuckooctl, serve, startDaemon, useRunDirectory } from '../support/control.js';

test('prints replies, and passes on all that follows the command', async () => {
  const { heap, server } = await serve();
  commands(heap).register('echo', { maxArgs: 9 }, (args) => args.join('|'));
  const printed = async (...args) => {
    const { status, stdout, stderr } = await cuckooctl(...args);
    expect([status, stderr]).toEqual([0, '']);
    return stdout;
  };
  expect(await printed('-t', 'app', 'echo', '-t', '--help', '', 'é')).toBe('-t|--help||é\n');
  expect(await printed(`--target=${server.path}`, '-T5', '--', 'echo')).toBe('');
  expect(await printed('-tapp', '-f', 'json', 'echo', 'x')).toBe('{"reply-format":"plain","reply":"x"}\n');
  expect(await printed('-t', 'app', '--format=json', '--pretty', 'echo')).toBe(
    '{\n  "reply-format": "plain",\n  "reply": ""\n}\n',
  );
  expect(await printed('-tapp', '--format', 'JSON', '--pretty', 'coverage/read-counter', 'cuckoo_split')).toBe('0\n');
  expect(await printed('-tapp', '-fText', 'echo', 'x')).toBe('x\n');
  expect(await printed('--help')).toMatch(/^Usage: cuckooctl .*list-commands.*Exit status/s);
  expect(await printed('-V')).toMatch(/^cuckooctl \(shared-cuckoo\) \d+\.\d+\.\d+\n$/);
});

test('exits with 2 for an error reply, and with 1 and one line for anything else', async () => {
  const { heap, folder } = await serve();
  commands(heap).register('hang', () => new Promise(() => {}));
  writeFileSync(join(folder, 'junk.pid'), '../x');
  expect(await cuckooctl('-t', 'app', 'map/show', 'nope')).toEqual({
    status: 2,
    stdout: '',
    stderr: 'no map "nope" (use "heap/list" to see the objects)\ncuckooctl: app: server returned an error\n',
  });
  const failures = [
    [['-t', 'app'], 'a command is required'],
    [['version'], 'a target is required'],
    [['--nope', 'version'], "Unknown option '--nope'"],
    [['-t', 'app', '-f', 'xml', 'version'], 'text or json'],
    [['-t', 'app', '--pretty', 'version'], 'needs --format json'],
    [['-t', 'app', '-T', 'soon', 'version'], 'number of seconds'],
    [['-t', 'ap', 'version'], 'no target "ap".*the names there are app, junk'],
    [['-t', 'junk', 'version'], 'does not hold a process id'],
    [['-t', './x', 'version'], 'neither a name nor a path'],
    [['-t', join(folder, 'x'), 'version'], 'cannot connect to .*no such file'],
    [['-t', 'app', '-T', '0.2', 'hang'], 'no reply within 0.2 s'],
  ];
  for (const [args, message] of failures) {
    expect(await cuckooctl(...args)).toEqual({
      status: 1,
      stdout: '',
      stderr: expect.stringMatching(`^cuckooctl: .*${message}.*\n$`),
    });
  }
});

test('inspects the example service, and stops it', async () => {
  const folder = useRunDirectory();
  const service = await startDaemon(process.execPath, ['examples/service.js'], join(folder, 'service.pid'));
  const ask = async (...args) => (await cuckooctl('-t', 'service', ...args)).stdout;
  await expect.poll(() => ask('stopwatch/show'), { timeout: 60_000 }).toMatch(/overall +\d\d/);
  await ask('vlog/set', 'service:dbg');
  await expect.poll(service.stderr, { timeout: 60_000 }).toMatch(/\|service\|DBG\|serving \/page/);
  expect(await ask('metrics')).toMatch(/^shared_cuckoo_events_total\{name="requests"\} \d+$/m);
  expect(await cuckooctl('-t', 'service', 'exit')).toEqual({ status: 0, stdout: '', stderr: '' });
  expect([await service.exited, readdirSync(folder)]).toEqual([[0, null], []]);
});
