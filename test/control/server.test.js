import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync, rmSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { serveControl } from 'shared-cuckoo/control';
import { commands } from 'shared-cuckoo/diagnostics';
import { describe, expect, test } from 'vitest';
import { cuckooctl, dial, exchange, request, serve, useRunDirectory } from '../support/control.js';
import { newHeap } from '../support/heaps.js';
import { randomInts, seed } from '../support/random.js';
import { spawn } from '../support/workers.js';

const ok = (result, id = 0) => JSON.stringify({ result, error: null, id });

async function echoServer(options = {}) {
  const served = await serve({ name: 'app', ...options });
  commands(served.heap).register('echo', { maxArgs: 5 }, (args) => args.join(' '));
  const isAlive = async () => (await exchange(served.server.path, request('echo', ['alive']))) === ok('alive\n');
  return { ...served, path: served.server.path, isAlive };
}

const runServer = (rest) => {
  const program = `import { SharedHeap } from 'shared-cuckoo'; import { serveControl } from 'shared-cuckoo/control'; await serveControl(SharedHeap.create(), { name: 'app' }); ${rest}`;
  return spawnSync(process.execPath, ['--input-type=module', '-e', program]);
};

describe('files', () => {
  test('only the owner can open the socket, whatever the umask, and both files go on close', async () => {
    const umask = process.umask(0);
    const { server, folder } = await serve().finally(() => process.umask(umask));
    expect([server.path, statSync(server.path).mode & 0o777]).toEqual([join(folder, `app.${process.pid}.ctl`), 0o600]);
    expect([readdirSync(folder).length, readFileSync(join(folder, 'app.pid'), 'utf8')]).toEqual([
      2,
      `${process.pid}\n`,
    ]);
    const { closed } = await dial(server.path);
    await server.close();
    expect([readdirSync(folder), await closed]).toEqual([[], '']);
  });

  test('the server keeps no process alive, and tidies up at exit', () => {
    const folder = useRunDirectory();
    expect([runServer('').status, readdirSync(folder)]).toEqual([0, []]);
  });

  test('what a killed server left is replaced', async () => {
    const folder = useRunDirectory();
    for (const byName of [true, false]) {
      const { pid } = runServer("process.kill(process.pid, 'SIGKILL')");
      const stale = join(folder, `app.${pid}.ctl`);
      expect(await cuckooctl('-t', 'app', 'version')).toMatchObject({
        status: 1,
        stderr: expect.stringContaining('connection refused'),
      });
      const server = await serveControl(newHeap(), byName ? { name: 'app' } : { path: stale });
      expect((await cuckooctl('-t', byName ? 'app' : stale, 'version')).status).toBe(0);
      await server.close();
      expect(readdirSync(folder)).toEqual(byName ? [] : ['app.pid']);
    }
  });

  test('a live socket, a live name and another file are left alone', async () => {
    const { heap, path, folder, isAlive } = await echoServer();
    const file = join(folder, 'precious');
    writeFileSync(file, 'data');
    symlinkSync(file, `${file}.link`);
    for (const options of [
      { path },
      { name: 'app' },
      { name: 'app', path: join(folder, 'new') },
      { path: file },
      { path: `${file}.link` },
    ]) {
      await expect(serveControl(heap, options)).rejects.toMatchObject({ code: 'EADDRINUSE' });
    }
    await expect(serveControl(heap, { path: join(folder, 'x'.repeat(100)) })).rejects.toThrow('too long');
    await expect(serveControl(heap, { name: '../x' })).rejects.toThrow(TypeError);
    expect([await isAlive(), readFileSync(file, 'utf8'), readdirSync(folder).length]).toEqual([true, 'data', 4]);
  });

  test('close succeeds though the folder has gone', async () => {
    const { server, folder } = await serve();
    rmSync(folder, { recursive: true });
    writeFileSync(folder, '');
    await expect(server.close()).resolves.toBeUndefined();
  });

  test('a server with a path can also have a name', async () => {
    const path = join(useRunDirectory(), 'elsewhere');
    await serve({ name: 'app', path });
    for (const target of ['app', path]) expect((await cuckooctl('-t', target, 'version')).status).toBe(0);
  });
});

describe('the wire', () => {
  test('requests come in pieces or together, and are answered in order', async () => {
    const { heap, path } = await echoServer();
    commands(heap).register('slow', () => setTimeout(20, 'slow'));
    const { socket, closed } = await dial(path);
    for (const byte of Buffer.from(request('echo', ['é😀}"']))) await setTimeout(1, socket.write(Uint8Array.of(byte)));
    socket.end(`${request('slow', [], 'a')}\n${request('echo', [], [2])}`);
    expect(await closed).toBe(ok('é😀}"\n') + ok('slow\n', 'a') + ok('', [2]));
  });

  test('set-options takes the format in any case', async () => {
    const { path } = await echoServer();
    const echoAfter = (...options) => request('set-options', options) + request('echo', ['x']);
    expect(await exchange(path, echoAfter('--format', 'JSON') + echoAfter('--format=Text'))).toBe(
      ok('') + ok({ 'reply-format': 'plain', reply: 'x' }) + ok('') + ok('x\n'),
    );
  });

  test('results, rows, errors and ids are escaped for Open vSwitch', async () => {
    const { heap, path } = await echoServer();
    heap.map('m', { key: 'string', value: 'string' }).set('\0', '\ufffd0000');
    commands(heap).register('throws', () => Promise.reject(new Error('\ud800')));
    const dump = request('map/dump', ['m']);
    const requests = [
      request('echo', ['\0'], '\0'),
      request('throws'),
      dump,
      request('set-options', ['-f', 'json']),
      dump,
    ];
    expect(await exchange(path, requests.join(''))).toBe(
      ok('\ufffd0000\n', '\ufffd0000') +
        JSON.stringify({ result: null, error: '\ufffdd800\n', id: 0 }) +
        ok('"\\u0000": "\ufffdfffd0000"\n') +
        ok('') +
        ok([{ key: '\ufffd0000', value: '\ufffdfffd0000' }]),
    );
  });

  test('a dump is not cut short by a value that is too deep for this thread’s stack', async () => {
    const { heap, path } = await echoServer();
    // A worker has a larger stack than the main thread.
    await spawn(heap, ({ heap }) => {
      heap.map('m', { key: 'u32', value: 'json' }).set(1, JSON.parse('['.repeat(10_000) + ']'.repeat(10_000)));
    }).result;
    const { status, stdout } = await cuckooctl('-t', path, '-f', 'json', 'map/dump', 'm');
    expect([status, stdout.split('[').length - 1]).toEqual([0, 10_001]);
  });

  test('errors are strings, and leave the connection open', async () => {
    const { heap, path } = await echoServer();
    commands(heap).register('throws', () => Promise.reject(new Error('mine')));
    commands(heap).register('circular', () => ({ text: '', json: globalThis }));
    const bad = [
      ['nope'],
      ['echo', [1]],
      ['version', ['x']],
      ['throws'],
      ['set-options', ['--format', 'xml']],
      ['set-options', ['--format', 'json']],
      ['circular'],
      ['echo', ['x']],
    ];
    const replies = JSON.parse(
      `[${(await exchange(path, bad.map((each) => request(...each)).join(''))).replaceAll('}{"result"', '},{"result"')}]`,
    );
    const failure = (text) => ({ result: null, error: expect.stringContaining(text), id: 0 });
    expect(replies).toEqual([
      ...['not a valid command', 'must be a string', 'at most 0', 'mine', 'text or json'].map(failure),
      JSON.parse(ok('')),
      failure('circular'),
      JSON.parse(ok({ 'reply-format': 'plain', reply: 'x' })),
    ]);
    expect(await exchange(path, request('echo', ['text again']))).toBe(ok('text again\n'));
  });

  test.each([
    ['no JSON', 'GET / HTTP/1.1\r\n'],
    ['an array', '[]'],
    ['a broken object', '{"method":}'],
    ['bad UTF-8', Buffer.from('{"method":"\xff","params":[],"id":0}', 'latin1')],
    ['another member', '{"jsonrpc":"2.0","method":"echo","params":[],"id":0}'],
    ['no params', '{"method":"echo","id":0}'],
    ['a notification', request('echo', [], null)],
    ['a reply', ok('')],
    ['deep nesting', `{"method":"echo","params":${'['.repeat(100_000)}`],
    ['over 1 MiB', `{"method":"${'x'.repeat(2 ** 20)}`],
  ])('%s closes that connection alone, at once', async (_, bytes) => {
    const { path, isAlive } = await echoServer({ stallTimeout: 600_000 });
    const { socket, closed } = await dial(path);
    socket.write(bytes);
    expect([await closed, await isAlive()]).toEqual(['', true]);
  });

  test('a request of exactly 1 MiB is answered', async () => {
    const { path } = await echoServer();
    const text = 'x'.repeat(2 ** 20 - request('echo', ['']).length);
    expect((await exchange(path, request('echo', [text]))) === ok(`${text}\n`)).toBe(true);
  });

  test('damaged requests never bring the server down', async () => {
    const { path, isAlive } = await echoServer();
    const random = randomInts(seed);
    let answered = 0;
    for (let round = 0; round < 500; round++) {
      const bytes = Buffer.from(request('echo', ['é', '"}']) + request('map/get', ['m', '1'], 1));
      for (let n = random(3); n >= 0; n--)
        bytes[random(bytes.length)] = random(2) ? random(256) : '{}[]",:\\'.charCodeAt(random(8));
      const replies = await exchange(path, bytes);
      expect(replies).toMatch(/^(\{"result":.*,"id":.*\})?$/s);
      if (replies) answered++;
    }
    expect([answered > 50, await isAlive()]).toEqual([true, true]);
  });
});

describe('clients that misbehave', () => {
  test('one that is silent or drips is dropped, and one that is idle between requests is not', async () => {
    const { path } = await echoServer({ stallTimeout: 300 });
    const [idle, silent, dripping] = [await dial(path), await dial(path), await dial(path)];
    idle.socket.write(request('echo'));
    dripping.socket.write(`${request('echo')}{"method":"`);
    const drip = setInterval(() => dripping.socket.write('x'), 20);
    expect(await Promise.all([silent.closed, dripping.closed]).finally(() => clearInterval(drip))).toEqual([
      '',
      ok(''),
    ]);
    idle.socket.end(request('echo', [], 1));
    expect(await idle.closed).toBe(ok('') + ok('', 1));
  });

  test('one that does not read is dropped, having had only a few replies made for it', async () => {
    const { heap, path, isAlive } = await echoServer({ stallTimeout: 300 });
    let replies = 0;
    commands(heap).register('large', () => `${replies++}`.padEnd(100_000));
    const { socket } = await dial(path);
    socket.pause();
    // More than the kernel takes, so that the write is still pending when the server hangs up.
    const error = await new Promise((resolve) => socket.write(request('large').repeat(200_000), resolve));
    expect([error.code, await isAlive()]).toEqual([expect.stringMatching(/EPIPE|ECONNRESET/), true]);
    expect(replies).toBeLessThan(30);
  });

  test('one whose request arrives while the process is busy is not taken for silent', async () => {
    const { path } = await echoServer({ stallTimeout: 200 });
    const { socket } = await dial(path);
    await setTimeout(1);
    // From here the loop runs its timers before it reads again.
    await new Promise((resolve) => setImmediate(resolve));
    socket.write(request('echo', ['in time']));
    const reply = Promise.race([once(socket, 'data'), once(socket, 'close')]);
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 250);
    expect(String((await reply)[0])).toBe(ok('in time\n'));
  });

  test('a crowd of idle ones does not keep an operator out', async () => {
    const { path, isAlive } = await echoServer({ stallTimeout: 600_000 });
    const crowd = [];
    for (let n = 0; n < 100; n++) crowd.push(await dial(path));
    expect(await isAlive()).toBe(true);
    await Promise.all(crowd.slice(0, 68).map(({ closed }) => closed));
  });

  test('handlers that never end do not keep an operator out', async () => {
    const { heap, path, isAlive } = await echoServer();
    let calls = 0;
    commands(heap).register('hang', () => new Promise(() => calls++));
    for (let n = 0; n < 32; n++) (await dial(path)).socket.end(request('hang'));
    await expect.poll(() => calls, { timeout: 60_000 }).toBe(32);
    expect(await isAlive()).toBe(true);
  });

  test('a large dump is made only as fast as it is read', async () => {
    const { heap, path } = await echoServer({ stallTimeout: 600_000 });
    const keys = new Uint32Array(500_000).map((_, n) => n);
    const map = heap.map('m', { key: 'u32', value: 'u32' }).setMany(keys, keys);
    const whole = await cuckooctl('-t', path, '-f', 'json', 'map/dump', 'm');
    expect(new Set(JSON.parse(whole.stdout).map(({ key }) => key)).size).toBe(500_000);
    const { socket, closed } = await dial(path);
    socket.end(request('map/dump', ['m']));
    await once(socket, 'data');
    socket.pause();
    await setTimeout(300);
    map.clear();
    socket.resume();
    expect(JSON.parse(await closed).result.split('\n').length).toBeLessThan(100_000);
  });
});
