import { spawnSync } from 'node:child_process';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { existsSync, readFileSync, renameSync } from 'node:fs';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { commands, configureLogging, logger } from 'shared-cuckoo/diagnostics';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { useRunDirectory } from '../support/control.js';
import { newHeap } from '../support/heaps.js';
import { newSignals, reached, signal, spawn } from '../support/workers.js';

afterEach(() => vi.useRealTimers());

function setUp(pattern = '%c|%p|%m') {
  const heap = newHeap();
  const records = [];
  configureLogging(heap, {
    program: 'prog',
    sink: (record) => records.push(record),
    levels: pattern ? `PATTERN:any:${pattern}` : [],
  });
  const lines = () => records.splice(0).map(({ line }) => line);
  return { heap, records, lines, log: logger(heap, 'app'), run: (name, ...args) => commands(heap).run(name, args) };
}

test('levels are set per module and destination, in any order and case', async () => {
  const { heap, log, lines, run } = setUp();
  const sayAll = (each) =>
    ['emer', 'err', 'warn', 'info', 'dbg'].map((level) => each[level](() => level)) && lines().length;
  expect(sayAll(log)).toBe(4);
  const other = logger(heap, 'other');
  for (const [spec, ours, theirs] of [
    ['APP', 5, 4],
    ['warn, Console any', 3, 3],
    ['other:off', 3, 0],
    ['file:dbg', 3, 0],
    ['', 5, 5],
    ['err', 2, 2],
  ]) {
    await run('vlog/set', spec);
    expect([spec, sayAll(log), sayAll(other)]).toEqual([spec, ours, theirs]);
  }
  expect([sayAll(logger(heap, 'later')), log.isEnabled('err'), log.isEnabled('warn')]).toEqual([2, true, false]);
  log.dbg(expect.unreachable);
  await run('vlog/set', 'app:syslog:off');
  expect(await run('vlog/list')).toContain('\napp                ERR        OFF        ERR\n');
});

test('a bad setting is refused, and none of its batch is applied', async () => {
  const { heap, log, run } = setUp();
  const refusals = {
    nope: 'no destination, level or module "nope"',
    'file:console': 'more than one destination',
    'info:dbg': 'more than one level',
    'app:rcu': 'more than one module',
    'PATTERN:nope:%m': 'unknown destination',
    'PATTERN:file:%q': 'unknown escape "%q"',
    'PATTERN:file:100%': 'unknown escape',
    'FACILITY:nope': 'unknown facility',
  };
  for (const [spec, message] of Object.entries(refusals))
    await expect(run('vlog/set', 'app:dbg', spec)).rejects.toThrow(message);
  expect(log.isEnabled('dbg')).toBe(false);
  for (const name of ['a b', 'a\nb', 'a:b', 'File', 'dbg']) expect(() => logger(heap, name)).toThrow(RangeError);
});

test('a level holds at once in a worker that never yields', async () => {
  const { heap, run } = setUp('%c|%t|%T|%m');
  const file = join(useRunDirectory(), 'log');
  configureLogging(heap, { file, levels: 'console:off' });
  const signals = newSignals();
  const worker = spawn(
    heap,
    async ({ heap, load, signals, signal }) => {
      const log = (await load('shared-cuckoo/diagnostics')).logger(heap, 'busy');
      for (signal(signals, 0); !log.isEnabled('dbg'); );
      log.dbg('heard');
      return heap.threadId;
    },
    { signals },
  );
  await reached(signals, 0);
  await run('vlog/set', 'busy:file');
  const id = await worker.result;
  expect(readFileSync(file, 'utf8')).toBe(`busy|worker${id}|(worker${id})|heard\n`);
});

test('patterns have every escape', async () => {
  vi.useFakeTimers({ now: Date.UTC(2026, 2, 5, 14, 7, 9, 42), toFake: ['Date'] });
  vi.stubEnv('TZ', 'Asia/Kolkata');
  onTestFinished(() => vi.unstubAllEnvs());
  const { log, lines, run } = setUp('');
  log.warn('first');
  expect(lines()).toEqual(['2026-03-05T14:07:09Z|00001|app|WARN|first']);
  const expected = {
    '%A %B %E %P %t[%T] %%m%n': `prog 28 ${hostname()} ${process.pid} main[] %m\n`,
    '[%6c|%-6c|%03N|%2m]': '[   app|app   |003|%c $& %n]',
    '%D / %d': '2026-03-05 14:07:09.042 / 2026-03-05 19:37:09.042',
    '%D{%a %b %e %I%p %j %S.#/######} %d{%R %z}': 'Thu Mar  5 02PM 064 09.0/042000 19:37 +0530',
  };
  for (const [pattern, line] of Object.entries(expected)) {
    await run('vlog/set', `pattern:console:${pattern}`);
    log.warn('%c $& %n');
    expect(lines()).toEqual([line]);
  }
  await run('vlog/set', 'PATTERN:console:%r');
  log.warn('');
  vi.setSystemTime(Date.now() + 250);
  log.warn('');
  expect(lines().reduce((a, b) => b - a)).toBe(250);
});

test('control characters cannot forge a line', () => {
  const { log, records } = setUp();
  const message = 'a\napp|EMER|b\r\x1b[2J\0\u0085\u2028\u202e\ud800 é';
  log.info(message);
  expect(records).toMatchObject([
    {
      message,
      module: 'app',
      level: 'info',
      line: 'app|INFO|a\\napp|EMER|b\\r\\u001b[2J\\u0000\\u0085\\u2028\\u202e\\ud800 é',
    },
  ]);
});

test('a rate limit counts what it drops, and can be turned off', async () => {
  vi.useFakeTimers({ toFake: ['Date'] });
  const { log, lines, run } = setUp('%m');
  const limited = log.rateLimited({ perMinute: 6, burst: 2 });
  for (let n = 0; n < 7; n++) limited.warn(`${n}`);
  vi.setSystemTime(Date.now() + 10_000);
  for (const text of ['later', 'dropped']) limited.warn(text);
  expect(lines()).toEqual(['0', '1', 'Dropped 5 log messages in the last 10 seconds, over the rate limit', 'later']);
  await run('vlog/disable-rate-limit', 'app');
  limited.warn('free');
  await run('vlog/enable-rate-limit');
  limited.warn('dropped');
  expect(lines()).toEqual([expect.stringContaining('Dropped 1 '), 'free']);
});

test('the file can be closed, rotated and reopened', async () => {
  const { heap, log, run } = setUp('%m');
  await expect(run('vlog/reopen')).rejects.toThrow('not configured');
  const file = join(useRunDirectory(), 'log');
  expect(() => configureLogging(heap, { file: join(file, 'nowhere') })).toThrow('ENOENT');
  configureLogging(heap, { file });
  log.info('one');
  await run('vlog/close');
  renameSync(file, `${file}.1`);
  log.info('unwritten');
  expect(existsSync(file)).toBe(false);
  await run('vlog/reopen');
  log.info('two');
  expect([`${file}.1`, file].map((path) => readFileSync(path, 'utf8'))).toEqual(['one\n', 'two\n']);
});

test('syslog gets datagrams with the facility', async () => {
  const { heap, log, run } = setUp();
  const receiver = createSocket('udp4');
  onTestFinished(() => receiver.close());
  await once(receiver.bind(0, '127.0.0.1'), 'listening');
  configureLogging(heap, { syslog: { host: '127.0.0.1', port: receiver.address().port } });
  await run('vlog/set', 'FACILITY:local0');
  log.err('héllo');
  expect(String((await once(receiver, 'message'))[0])).toMatch(
    new RegExp(`^<131>1 \\S+Z \\S+ prog ${process.pid} - - app\\|ERR\\|héllo$`),
  );
});

test('the console gets lines from any thread, and a sink that throws is reported once', () => {
  const program = `
    import { Worker } from 'node:worker_threads';
    import { SharedHeap } from 'shared-cuckoo';
    import { configureLogging, logger } from 'shared-cuckoo/diagnostics';
    const heap = SharedHeap.create();
    configureLogging(heap, { levels: 'PATTERN:console:%t %m' });
    logger(heap, 'a').info('100%s');
    configureLogging(heap, { sink() { throw 'mine'; } });
    for (const _ of [1, 2]) logger(heap, 'a').info('lost');
    const source = "require('shared-cuckoo/diagnostics').logger(require('shared-cuckoo').SharedHeap.attach(require('worker_threads').workerData), 'a').info('hello')";
    new Worker(source, { eval: true, execArgv: ['--no-warnings'], workerData: heap.handle });`;
  expect(spawnSync(process.execPath, ['--input-type=module', '-e', program], { encoding: 'utf8' })).toMatchObject({
    status: 0,
    stderr: 'main 100%s\nshared-cuckoo: cannot log to the sink mine\nworker2 hello\n',
  });
});

test('a RefMap logs its references at dbg, through format', async () => {
  const { heap, lines, run } = setUp();
  const map = heap.refMap('r', {
    key: 'u32',
    value: 'string',
    init: String,
    format: (key, value) => `<${key}\n${value}>`,
  });
  map.ref(1).unref();
  await run('vlog/set', 'refmap:dbg');
  const first = map.ref(7);
  map.ref(7).unref();
  first.unref();
  const expected = [
    ['ref', 1],
    ['ref', 2],
    ['unref', 1],
    ['unref', 0],
  ];
  expect(lines()).toEqual(expected.map(([event, count]) => `refmap|DBG|refMap "r": ${event} <7\\n7>, count ${count}`));
});

test.each(['idle', 'blocked in synchronize'])('a thread that stalls RCU is named by one that is %s', async (state) => {
  const { heap, records } = setUp();
  const signals = newSignals();
  const worker = spawn(
    heap,
    ({ heap, signals, signal, waitFor }) => {
      signals[2] = heap.threadId;
      heap.rcu.read(() => signal(signals, 0) ?? waitFor(signals, 1));
    },
    { signals },
  );
  await reached(signals, 0);
  if (state === 'idle') await expect.poll(() => records.length, { timeout: 60_000 }).toBeGreaterThan(0);
  else expect(() => heap.rcu.synchronize({ timeout: 4000 })).toThrow(`thread ${signals[2]}`);
  expect(records[0].line).toMatch(`rcu|WARN|thread ${signals[2]} has stalled RCU for `);
  signal(signals, 1);
  await worker.result;
});

test('a sink may use a RefMap while references are logged', async () => {
  const { heap, log, run } = setUp();
  const map = heap.refMap('r', { key: 'u32', value: 'u32', init: Number });
  let calls = 0;
  configureLogging(heap, { sink: () => ++calls < 100 && map.ref(1).unref() });
  await run('vlog/set', 'refmap:dbg');
  log.info('one');
  expect(calls).toBe(3);
});

test('on a full heap the file rotates, levels change, and a setting that does not fit changes nothing', async () => {
  const heap = newHeap('release', { maxBytes: 2 ** 20 });
  configureLogging(heap, { file: join(useRunDirectory(), 'log') });
  const [log, registry] = [logger(heap, 'app'), commands(heap)];
  const filler = heap.map('filler', { key: 'u32', value: 'bytes', capacity: 20_000 });
  for (let size = 600, key = 0; size > 0; size -= 8) {
    expect(() => {
      for (;;) filler.set(key++, new Uint8Array(size));
    }).toThrow('no room');
  }
  await expect(registry.run('vlog/set', ['dbg', 'PATTERN:file:%m'])).rejects.toThrow('no room');
  expect(log.isEnabled('dbg')).toBe(false);
  for (const [name, ...args] of [
    ['vlog/close'],
    ['vlog/reopen'],
    ['vlog/set', 'dbg'],
    ['coverage/show'],
    ['heap/list'],
  ])
    await registry.run(name, args);
  expect(log.isEnabled('dbg')).toBe(true);
  await expect(registry.run('vlog/set', Array(65).fill(''))).rejects.toThrow('at most 64');
});
