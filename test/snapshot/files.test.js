import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join, relative } from 'node:path';
import { pathToFileURL } from 'node:url';
import { loadFile, saveFile } from 'shared-cuckoo/snapshot';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { newHeap } from '../support/heaps.js';
import { race, times } from '../support/workers.js';
import { bytesOf, failureOf, filled, NUMBERS } from './support.js';

let folder;
let path;

beforeEach(() => {
  folder = fs.realpathSync(fs.mkdtempSync(join(tmpdir(), 'snapshot-')));
  path = join(folder, 'saved');
});

afterEach(() => {
  vi.restoreAllMocks();
  fs.rmSync(folder, { recursive: true });
});

const mapOf = (count) => filled(newHeap().map('m', NUMBERS), count);
const countIn = (file) => loadFile(mapOf(0), file);

/** Passes each file that is opened from now on to `visit`. */
function onOpen(visit) {
  const { open } = fs.promises;
  vi.spyOn(fs.promises, 'open').mockImplementation(async (name, ...rest) => {
    const file = await open(name, ...rest);
    visit(file, name);
    return file;
  });
}

test('a file holds what save streams, whatever the form of its path', async () => {
  const map = mapOf(50_000);
  for (const each of [pathToFileURL(path), relative('.', path), join(folder, 'é'.repeat(127))]) {
    await saveFile(map, each);
    expect(fs.readFileSync(each).equals(await bytesOf(map))).toBe(true);
    expect(await countIn(each)).toBe(50_000);
  }
  expect(fs.readdirSync(folder)).toHaveLength(2);
});

test('a file whose last byte is damaged sets nothing', async () => {
  const bytes = await bytesOf(mapOf(50_000));
  fs.writeFileSync(path, bytes.with(-1, ~bytes.at(-1)));
  const target = mapOf(0);
  const error = await failureOf(loadFile(target, path));
  expect([error.code, error.completed, target.size]).toEqual(['ERR_BAD_SNAPSHOT', 0, 0]);
  expect(error.message).toContain(path);
});

test('a load sets the file that it checked, even if that is replaced meanwhile', async () => {
  await saveFile(mapOf(5), path);
  onOpen(() => {
    fs.rmSync(path);
    fs.writeFileSync(path, 'something else');
  });
  expect(await countIn(path)).toBe(5);
});

test('the data is synced before the rename, and the folder after it', async () => {
  const synced = [];
  onOpen((file, name) => {
    file.sync = async () => synced.push([name === folder ? 'folder' : fs.statSync(name).size, fs.existsSync(path)]);
  });
  await saveFile(mapOf(5), path);
  expect(synced).toEqual([
    [fs.statSync(path).size, false],
    ['folder', true],
  ]);
});

test('short writes are completed', async () => {
  onOpen((file) => {
    const write = file.write.bind(file);
    file.write = (bytes, at, length) => write(bytes, at, Math.min(length, 9));
  });
  await saveFile(mapOf(5), path);
  expect(await countIn(path)).toBe(5);
});

test.each([0o600, 0o664, 0o400])('a save keeps the mode %d', async (mode) => {
  fs.writeFileSync(path, '');
  fs.chmodSync(path, mode);
  await saveFile(mapOf(1), path);
  expect(fs.statSync(path).mode & 0o777).toBe(mode);
});

test('a save follows links, also to a file that does not exist yet', async () => {
  fs.mkdirSync(join(folder, 'real/deep'), { recursive: true });
  fs.symlinkSync('real/deep', join(folder, 'short'));
  fs.symlinkSync('../target', join(folder, 'short/link'));
  fs.symlinkSync('short/link', path);
  for (const count of [1, 2]) {
    await saveFile(mapOf(count), path);
    expect(await countIn(join(folder, 'real/target'))).toBe(count);
  }
  expect(fs.readlinkSync(path)).toBe('short/link');
});

test.each(['write', 'sync'])('a failed %s leaves the old file and nothing else', async (method) => {
  await saveFile(mapOf(5), path);
  const full = Object.assign(new Error('no space'), { code: 'ENOSPC' });
  onOpen((file) => {
    file[method] = () => Promise.reject(full);
  });
  expect(await failureOf(saveFile(mapOf(9), path))).toBe(full);
  expect([fs.readdirSync(folder), await countIn(path)]).toEqual([['saved'], 5]);
});

test('a process that is killed in the middle of a save leaves the old file whole', async () => {
  await saveFile(mapOf(5), path);
  const source = `
    import fs from 'node:fs';
    import { SharedHeap } from 'shared-cuckoo';
    import { saveFile } from 'shared-cuckoo/snapshot';
    const map = SharedHeap.create().map('m', { key: 'u32', value: 'u32' });
    for (let key = 0; key < 50_000; key++) map.set(key, key);
    const { open } = fs.promises;
    fs.promises.open = async (...args) => {
      const file = await open(...args);
      const write = file.write.bind(file);
      file.write = (...args) => fs.fstatSync(file.fd).size > 100_000 ? process.kill(process.pid, 'SIGKILL') : write(...args);
      return file;
    };
    await saveFile(map, process.argv[1]);`;
  expect(spawnSync(process.execPath, ['--input-type=module', '-e', source, path]).signal).toBe('SIGKILL');
  expect(await countIn(path)).toBe(5);
  const [, leftover] = fs.readdirSync(folder).sort();
  expect(leftover).toMatch(/^saved\.\w+\.tmp$/);
  await expect(countIn(join(folder, leftover))).rejects.toThrow(/cut off/);
});

test('threads that save to one path at once always leave a whole file', async () => {
  async function task({ heap, load, index, path }) {
    const { loadFile, saveFile } = await load('shared-cuckoo/snapshot');
    const [own, copy] = ['own', 'copy'].map((name) => heap.map(name + index, { key: 'u32', value: 'u32' }));
    for (let key = 0; key < 20_000; key++) own.set(key, index);
    const seen = [];
    for (let round = 0; round < 4; round++) {
      await saveFile(own, path);
      seen.push([await loadFile(copy, path), new Set(copy.values()).size]);
    }
    return seen;
  }
  expect((await race(newHeap(), times(3, task), { path })).flat()).toEqual(times(12, [20_000, 1]));
  expect(fs.readdirSync(folder)).toEqual(['saved']);
});

test('paths that cannot be used are refused', async () => {
  const map = mapOf(1);
  fs.symlinkSync('loop', join(folder, 'loop'));
  expect((await failureOf(loadFile(map, path))).code).toBe('ENOENT');
  expect((await failureOf(saveFile(map, join(path, 'inside')))).code).toBe('ENOENT');
  expect((await failureOf(saveFile(map, join(folder, 'loop')))).code).toBe('ELOOP');
  await expect(saveFile(map, folder)).rejects.toThrow(/not a regular file/);
  for (const wrong of [undefined, '', 3]) await expect(saveFile(map, wrong)).rejects.toThrow(/must be a path/);
  expect(fs.readdirSync(folder)).toEqual(['loop']);
});

test('a runtime without files says so', async () => {
  const map = mapOf(1);
  vi.spyOn(process, 'getBuiltinModule').mockReturnValue(undefined);
  for (const call of [saveFile, loadFile]) expect((await failureOf(call(map, path))).code).toBe('ERR_UNSUPPORTED');
});
