import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import os from 'node:os';
import { configureLogging, logger } from 'shared-cuckoo/diagnostics';
import { expect, onTestFinished, test, vi } from 'vitest';
import { newHeap } from '../support/heaps.js';

// A thread asks for it once.
vi.spyOn(os, 'hostname').mockReturnValue(`my hôst${'x'.repeat(300)}`);

async function setUp() {
  const [heap, receiver] = [newHeap(), createSocket('udp4')];
  onTestFinished(() => receiver.close());
  await once(receiver.bind(0, '127.0.0.1'), 'listening');
  configureLogging(heap, {
    syslog: { host: '127.0.0.1', port: receiver.address().port },
    levels: ['console:off', 'app:syslog:dbg', 'PATTERN:syslog:%A'],
  });
  const send = async (level) => {
    logger(heap, 'app')[level]('');
    return String((await once(receiver, 'message'))[0]);
  };
  return { heap, send };
}

test('levels have Open vSwitch’s severities', async () => {
  const { send } = await setUp();
  for (const [level, severity] of Object.entries({ emer: 1, err: 3, warn: 4, info: 5, dbg: 7 }))
    expect(await send(level)).toMatch(new RegExp(`^<${3 * 8 + severity}>1 `));
});

test.each([
  ['my app', 'my_app'],
  ['café😀\u00a0%m', 'caf___%m'],
  ['a'.repeat(49), 'a'.repeat(48)],
])('the header follows RFC 5424 for the program %s, and the message keeps its name', async (program, appName) => {
  const { heap, send } = await setUp();
  configureLogging(heap, { program });
  const [, time, ...rest] = (await send('err')).split(' ');
  expect(time).toMatch(/^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z$/);
  expect(rest).toEqual(['my_h_st'.padEnd(255, 'x'), appName, String(process.pid), '-', '-', ...program.split(' ')]);
});
