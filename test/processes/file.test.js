// A heap's file: who makes and removes it, and what is not trusted.

import * as fs from 'node:fs';
import { join } from 'node:path';
import { SharedHeap } from 'shared-cuckoo';
import { checkedModule, verify } from 'shared-cuckoo/checked';
import { openHeap, removeHeap } from 'shared-cuckoo/processes';
import { describe, expect, onTestFinished, test } from 'vitest';
import { codeOf, thrownBy } from '../support/heaps.js';
import { untilThreads } from '../support/other-processes.js';
import { recordWarnings } from '../support/stalls.js';
import { reached, times } from '../support/workers.js';
import { inNamespaces, NUMBERS, newProcesses } from './support.js';

const filesIn = (directory) => fs.readdirSync(directory).filter((name) => name !== 'signals');
const sizeOf = (heap) => heap.map('m', NUMBERS).size;

function editHeader(path, change) {
  const fd = fs.openSync(path, 'r+');
  const bytes = Buffer.alloc(4096);
  fs.readSync(fd, bytes);
  const [first, json] = bytes.toString().split('\n');
  fs.writeSync(fd, `${first}\n${JSON.stringify({ ...JSON.parse(json), ...change })}`.padEnd(4096), 0);
  fs.closeSync(fd);
}

/** Leaves a kept heap with one key, which nobody has open. */
function keptHeap() {
  const processes = newProcesses({ keep: true });
  const heap = processes.open();
  heap.map('m', NUMBERS).set(1, 1);
  heap.detach();
  return processes;
}

describe('a heap', () => {
  test('is made once by racers, and goes with the last of them', async () => {
    const { spawn, newSignals, directory } = newProcesses();
    for (let round = 0; round < 3; round++) {
      const signals = newSignals();
      const prelude = ({ signals, signal, waitFor }) => waitFor(signals, 0, 6, signal(signals, 0));
      const task = ({ heap, signals, signal, waitFor }) => {
        const place = heap.atomic('places', 'u32').inc();
        waitFor(signals, 1, 6, signal(signals, 1));
        return place;
      };
      const places = await Promise.all(times(6, task).map((each) => spawn(each, { signals }, { prelude }).result));
      expect([places.sort(), filesIn(directory)]).toEqual([[0, 1, 2, 3, 4, 5], []]);
    }
  });

  test('is never two, while processes keep opening and leaving it', async () => {
    const { race, newSignals } = newProcesses({ maxBytes: 2 ** 18, maxThreads: 4 });
    // Signal 0 counts those that are inside the mutex, and so is the same for all heaps of that name.
    const task = ({ heap, open, signals, assert, sleep, random }) => {
      heap.detach();
      const ids = new Set();
      for (let n = 0; n < 40; n++, sleep(random(20))) {
        const again = open();
        again.mutex('mutex').withLock(() => {
          assert.equal(Atomics.add(signals, 0, 1), 0);
          sleep(2);
          Atomics.sub(signals, 0, 1);
        });
        ids.add(again.handle.id);
        again.detach();
      }
      return [...ids];
    };
    expect(new Set((await race(times(3, task), { signals: newSignals() })).flat()).size).toBeGreaterThan(1);
  });

  test('outlives its maker, and starts empty after its last process has been killed', async () => {
    const { open, spawn, newSignals, directory } = newProcesses();
    const signals = newSignals();
    const task = ({ heap, types, signals, signal, sleep }) =>
      sleep(Number.POSITIVE_INFINITY, heap.map('m', types).add(1, 1), signal(signals, 0));
    const maker = spawn(task, { types: NUMBERS, signals });
    await reached(signals, 0);
    const second = spawn(task, { types: NUMBERS, signals });
    await reached(signals, 0, 2);
    await maker.terminate();
    const heap = open();
    expect([heap.map('m', NUMBERS).get(1), open() === heap]).toEqual([2, true]);
    heap.detach();
    await second.terminate();
    expect([filesIn(directory).length > 0, sizeOf(open())]).toEqual([true, 0]);
  });

  test('that killed processes have left is removed when another is made in its folder, unless it is kept', async () => {
    const { spawn, directory } = newProcesses();
    openHeap('kept', { directory, keep: true, maxBytes: 2 ** 18 }).detach();
    fs.writeFileSync(join(directory, 'foreign.heap'), 'mine', { mode: 0o600 });
    await spawn(() => process.kill(process.pid, 'SIGKILL')).result;
    openHeap('next', { directory, maxBytes: 2 ** 18 }).detach();
    expect(filesIn(directory).filter((name) => name.endsWith('.heap'))).toEqual(['foreign.heap', 'kept.heap']);
  });

  test('that is kept has its contents and settings until it is removed', () => {
    const { directory } = keptHeap();
    expect(thrownBy(() => openHeap('heap', { directory, keep: false })).message).toMatch(/keep: true, not false/);
    const heap = openHeap('heap', { directory });
    expect([sizeOf(heap), heap.stats().maxBytes, codeOf(() => removeHeap('heap', { directory }))]).toEqual([
      1,
      2 ** 24,
      'ERR_IN_USE',
    ]);
    heap.detach();
    expect([removeHeap('heap', { directory }), removeHeap('heap', { directory }), filesIn(directory)]).toEqual([
      true,
      false,
      [],
    ]);
    expect(removeHeap('heap', { directory: join(directory, 'missing') })).toBe(false);
  });

  test.each([
    { maxBytes: 2 ** 20 },
    { maxThreads: 3 },
    { lockTimeout: Number.POSITIVE_INFINITY },
    { keep: true },
    { module: checkedModule },
  ])('refuses a later opener with other options (%#)', (options) => {
    const { open } = newProcesses();
    open();
    const { code, message } = thrownBy(() => open(options));
    expect([code, message]).toEqual(['ERR_TYPE_MISMATCH', expect.stringContaining(Object.keys(options)[0])]);
  });

  test('leaves neither a descriptor nor a mapping, and its handle is refused once it has gone', () => {
    const { open, path } = newProcesses();
    const held = () => [
      fs.readdirSync('/proc/self/fd').length,
      fs.readFileSync('/proc/self/maps', 'utf8').includes(path),
      process.listenerCount('exit'),
    ];
    open().detach();
    const before = held();
    const heap = open();
    const { handle } = heap;
    heap
      .atomic('a', 'i32')
      .waitAsync(0)
      .catch(() => {});
    heap.atomic('a', 'i32').notify();
    heap.detach();
    expect([held(), before[1], codeOf(() => SharedHeap.attach(handle))]).toEqual([before, false, 'ERR_BAD_HANDLE']);
    open();
    expect(codeOf(() => SharedHeap.attach(handle))).toBe('ERR_BAD_HANDLE');
  });

  test('can be joined by a handle whose sender has left, for as long as others have it', () => {
    const { open, directory } = keptHeap();
    const heap = open();
    const { handle } = heap;
    heap.detach();
    const again = SharedHeap.attach(handle);
    onTestFinished(() => again.detach());
    expect([sizeOf(again), codeOf(() => removeHeap('heap', { directory }))]).toEqual([1, 'ERR_IN_USE']);
    expect(codeOf(() => SharedHeap.attach({ ...handle, id: 'other', file: undefined }))).toBe('ERR_BAD_HANDLE');
  });
});

test('a name is never a path, and each has a heap of its own', () => {
  const { directory } = newProcesses();
  const folder = join(directory, 'inner');
  const names = [
    '../escape',
    '/etc/x',
    '.',
    '..',
    'a\0b',
    'a b',
    'a%0020b',
    'A b',
    '\ud800',
    '語'.repeat(40),
    'x'.repeat(200),
  ];
  const heaps = names.map((name) => openHeap(name, { directory: folder, maxBytes: 2 ** 18, maxThreads: 1 }));
  const modes = fs.readdirSync(folder).map((name) => fs.statSync(join(folder, name)).mode & 0o777);
  expect([new Set(heaps).size, filesIn(directory), new Set(modes)]).toEqual([
    names.length,
    ['inner'],
    new Set([0o600]),
  ]);
  expect(fs.statSync(folder).mode & 0o777).toBe(0o700);
  for (const heap of heaps) heap.detach();
});

test.each([
  [[], /the name must be a string/],
  [[''], /the name must be 1 to 200/],
  [['語'.repeat(41)], /the name must be 1 to 200/],
  [['a', { directory: 5 }], /directory must be a folder's path/],
  [['a', { keep: 'yes' }], /keep must be a boolean/],
  [['a', { maxBytes: 5 }], /openHeap: maxBytes must be/],
  [['a', { dir: '/' }], /unknown option "dir"/],
])('openHeap(…%j) is refused', (args, message) => {
  expect(() => openHeap(...args)).toThrow(message);
});

describe('what another user could have written, or is not a heap’s file,', () => {
  const plain = (path, mode = 0o600) => fs.chmodSync(fs.writeFileSync(path, '') ?? path, mode);
  const CASES = {
    'a folder that the group can write': [({ directory }) => fs.chmodSync(directory, 0o770), /open to other users/],
    'a sticky folder that all can write': [({ directory }) => fs.chmodSync(directory, 0o1777), /mode is 1777/],
    'a file that others can read': [({ path }) => plain(path, 0o644), /open to other users/],
    'a link to a file': [({ path }) => fs.symlinkSync(`${path}.target`, path), /is a symbolic link/],
    'a file with a second name': [({ path }) => fs.linkSync(plain(path) ?? path, `${path}.2`), /second name/],
    'a folder in the file’s place': [({ path }) => fs.mkdirSync(path), /cannot be opened as a file/],
    'a foreign file': [({ path }) => fs.writeFileSync(path, 'my notes', { mode: 0o600 }), /not a heap's file/],
  };

  test.each(Object.entries(CASES))('is refused and left alone: %s', (_, [prepare, message]) => {
    const processes = newProcesses({ fallback: true });
    prepare(processes);
    const before = filesIn(processes.directory);
    for (const action of [processes.open, () => removeHeap('heap', { directory: processes.directory })])
      expect(thrownBy(action)).toMatchObject({ code: 'ERR_BAD_FILE', message: expect.stringMatching(message) });
    expect(filesIn(processes.directory)).toEqual(before);
  });

  test('is refused: a link to a folder, and another user’s folder', () => {
    const { directory, open } = newProcesses();
    fs.symlinkSync(directory, join(directory, 'link'));
    expect(() => open({ directory: `${directory}/link/` })).toThrow(/is a symbolic link/);
    const isRoot = process.getuid() === 0;
    if (isRoot) fs.chownSync(directory, 12_345, 12_345);
    expect(() => open({ directory: isRoot ? directory : '/' })).toThrow(/belongs to user/);
  });
});

describe('a kept heap starts empty, with a warning,', () => {
  const cutAndExtend = (path, { size } = fs.statSync(path)) =>
    fs.truncateSync(fs.truncateSync(path, size / 2) ?? path, size);
  function overwriteStart(path) {
    const fd = fs.openSync(path, 'r+');
    fs.writeSync(fd, Buffer.alloc(4096), 0, 4096, 65_536);
    fs.closeSync(fd);
  }

  test.each([
    ['if it has another layout', (path) => editHeader(path, { layout: 2 }), /it has layout 2/],
    ['if it has been cut off', (path) => fs.truncateSync(path, 2 ** 20), /cut off/],
    ['if it has been cut off and extended', cutAndExtend, /cut off/],
    ['if its header lacks a member', (path) => editHeader(path, { maxThreads: 'many' }), /header is damaged/],
    ['if its header is not its memory’s', (path) => editHeader(path, { maxBytes: 2 ** 24 + 1 }), /damaged/],
    ['if its memory has been overwritten', overwriteStart, /file is damaged/],
    ['if it is a copy', (path) => fs.renameSync(fs.copyFileSync(path, `${path}.2`) ?? `${path}.2`, path), /is a copy/],
  ])('%s', (_, damage, message) => {
    const { open, path } = keptHeap();
    const warnings = recordWarnings();
    damage(path);
    expect([sizeOf(open({ maxBytes: undefined })), warnings]).toEqual([0, [expect.stringMatching(message)]]);
  });
});

test('a heap that a running process has open with another layout is refused, with advice', () => {
  const { open, path } = newProcesses();
  open();
  editHeader(path, { layout: 2 });
  expect(thrownBy(open)).toMatchObject({
    code: 'ERR_BAD_HANDLE',
    message: expect.stringContaining("put the release in the heap's name"),
  });
});

describe.each(['making a heap', 'recovering a kept heap', 'leaving a heap as its last'])(
  'a process that is killed at any system call of %s',
  (what) => {
    /** Counts the calls of `fs` and of libc, from `globalThis.arm()` on. */
    async function prelude({ load, at, isArmed }) {
      const [fs, { syncBuiltinESMExports }] = [(await load('node:fs')).default, await load('node:module')];
      const { libc } = await load('../../dist/bindings/processes/libc.js');
      let left = isArmed ? at : -1;
      globalThis.arm = () => (left = at);
      const calls = [
        [fs, ['openSync', 'writeSync', 'ftruncateSync', 'rmSync']],
        [libc(), ['fcntl', 'fallocate', 'mmap', 'mkfifo']],
      ];
      for (const [owner, names] of calls) {
        for (const name of names) {
          const call = owner[name];
          owner[name] = (...args) => (left-- === 0 ? process.kill(process.pid, 'SIGKILL') : call(...args));
        }
      }
      syncBuiltinESMExports();
    }

    test('leaves what the next can open', async () => {
      const keep = what === 'recovering a kept heap';
      const { open, spawn, directory } = newProcesses({
        module: checkedModule,
        maxBytes: 2 ** 20,
        maxThreads: 1,
        keep,
      });
      const warnings = recordWarnings();
      const victim = ({ heap, types }) =>
        process.kill(process.pid, 'SIGKILL', heap.mutex('mutex').lock(), heap.map('m', types).set(1, 1));
      const task = ({ heap, types, isArmed }) => {
        if (!isArmed) heap.detach(heap.map('m', types).set(1, 1), globalThis.arm());
        process.removeAllListeners('exit');
        return 'survived';
      };
      let at = 0;
      for (let result; !result; at++) {
        if (keep) await spawn(victim, { types: NUMBERS }).result;
        result = await spawn(task, { types: NUMBERS, at, isArmed: !what.startsWith('leaving') }, { prelude }).result;
        const heap = open();
        expect([sizeOf(heap), heap.mutex('mutex').withLock(({ ownerDied }) => ownerDied)]).toEqual([
          Number(keep),
          keep,
        ]);
        verify(heap);
        heap.detach();
        expect(filesIn(directory)).toHaveLength(keep ? 2 : 0);
      }
      expect([at > 5, warnings]).toEqual([true, []]);
    });
  },
);

test('a process that is stopped while it makes the heap is waited for, and then named in a timeout', async () => {
  const { open, spawn, newSignals } = newProcesses();
  const signals = newSignals();
  async function prelude({ load, signals, signal }) {
    const libc = (await load('../../dist/bindings/processes/libc.js')).libc();
    const { mmap } = libc;
    libc.mmap = (...args) => {
      libc.mmap = mmap;
      process.kill(process.pid, 'SIGSTOP', signal(signals, 0));
      return mmap(...args);
    };
  }
  const child = spawn(({ signals, waitFor }) => waitFor(signals, 1), { signals }, { prelude });
  await reached(signals, 0);
  expect(thrownBy(() => open({ lockTimeout: 1 }))).toMatchObject({
    code: 'ERR_LOCK_TIMEOUT',
    message: expect.stringContaining('stopped'),
  });
  child.kill('SIGCONT');
  // The maker's lock lets this thread in a moment before the maker is in its slot.
  await untilThreads(open(), 2);
});

test('a full tmpfs is an error with the sizes, and never a SIGBUS', async (context) => {
  const { spawn, directory } = newProcesses({ maxBytes: 2 ** 22 });
  const mount = `mount -t tmpfs -o size=8m,mode=700 tmpfs ${directory} && exec "$@"`;
  const wrapper = [...inNamespaces(context, '--mount'), 'sh', '-c', mount, 'sh'];
  const task = async ({ heap, load, directory }) => {
    const [fs, { SharedHeap }, { openHeap }] = await Promise.all(
      ['node:fs', 'shared-cuckoo', 'shared-cuckoo/processes'].map(load),
    );
    const failureOf = (action) => {
      try {
        for (;;) action();
      } catch ({ code, message }) {
        return `${code}: ${message}`;
      }
    };
    const failures = [failureOf(() => openHeap('large', { directory, maxBytes: 2 ** 25 }))];
    const files = fs.readdirSync(directory).filter((name) => name.startsWith('large'));
    failureOf(() => fs.appendFileSync(`${directory}/filler`, Buffer.alloc(4096)));
    failures.push(failureOf(() => SharedHeap.attach({ ...heap.handle, id: 'another thread' })));
    failures.push(failureOf(() => openHeap('small', { directory, maxBytes: 2 ** 18 })));
    // All of the heap, its spare pages and this thread's scratch area can still be used.
    const map = heap.map('m', { key: 'string', value: 'string' });
    let n = 0;
    for (const length of [100, 60_000, 3000]) {
      failures.push(failureOf(() => map.set(`${n++}`.padEnd(length), '.'.repeat(length))).slice(0, 45));
      for (const key of map.keys()) if (Number(key) % 2) map.delete(key);
    }
    return { failures, files, threads: heap.stats().threads };
  };
  const noRoom = (needs) =>
    expect.stringMatching(
      new RegExp(
        `^ERR_HEAP_FULL: The folder "${directory}" has no room .*${needs}.* of its file system's 8.0 MiB.*--shm-size`,
      ),
    );
  expect(await spawn(task, { directory }, { wrapper }).result).toEqual({
    failures: [
      noRoom('needs 3\\d.\\d MiB'),
      noRoom('needs'),
      noRoom('needs'),
      ...Array(3).fill('ERR_HEAP_FULL: map "m": the heap has no room '),
    ],
    files: [],
    threads: 1,
  });
});

describe.each([
  ['on macOS', () => void Object.defineProperty(process, 'platform', { value: 'darwin' }), /needs Linux .* darwin/],
  [
    'without koffi',
    async ({ load }) => {
      const { Module } = await load('node:module');
      const { require } = Module.prototype;
      Module.prototype.require = function (name) {
        return require.call(this, name === 'koffi' ? 'koffi-is-missing' : name);
      };
    },
    /koffi did not load/,
  ],
  [
    'in a runtime that gives C a copy of the memory',
    async ({ load }) => {
      const libc = (await load('../../dist/bindings/processes/libc.js')).libc();
      const { memmove } = libc;
      libc.memmove = (to) => memmove(to.slice(), null, 0);
    },
    /does not keep a WebAssembly memory/,
  ],
])('%s', (_, prelude, reason) => {
  test('openHeap is ERR_UNSUPPORTED, and leaves no file', async () => {
    const { spawn, directory } = newProcesses();
    await expect(spawn(() => {}, {}, { prelude }).result).rejects.toThrow(
      new RegExp(`${reason.source}.*fallback.*ERR_UNSUPPORTED`, 's'),
    );
    expect(filesIn(directory)).toEqual([]);
  });

  test('fallback gives a heap of the process’s own, with one warning', async () => {
    const { spawn } = newProcesses({ fallback: true });
    const task = ({ heap, open }) => [heap.atomic('a', 'u32').inc(), open() === heap];
    for (const child of [0, 1].map(() => spawn(task, {}, { prelude }))) {
      expect(await child.result).toEqual([0, true]);
      expect(child.errors.trim().split('\n')).toEqual([expect.stringMatching(reason)]);
    }
  });
});
