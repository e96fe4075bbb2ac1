// What a standalone file promises about syncs, also when they fail.

import { copyFileSync, existsSync, fstatSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { intercept, systemError } from '../../support/file-faults.js';
import { commit, errorOf, insert, namesIn, newSandbox, open } from '../../support/ovsdb.js';
import { until } from '../../support/processes.js';

const DURABLE = { op: 'commit', durable: true };
const tryInsert = async (database, name, ...more) => errorOf(await database.transact([insert({ name }), ...more]));
const isFolder = ({ fd }) => fstatSync(fd).isDirectory();

/** The names that a start from a copy of the file finds. It must find nothing to warn of. */
async function namesInCopy(file) {
  const copy = newSandbox().path('copy.db');
  copyFileSync(file, copy);
  const database = await open({ file: copy });
  expect(database.heap.logged).toEqual([]);
  return namesIn(database);
}

/** A database with the unsynced row `early`. Its next `datasync` fails, and leaves zeros in place of that row. */
async function beforeFailedSync() {
  const file = newSandbox().path('net.db');
  const database = await open({ file });
  const synced = statSync(file).size;
  await commit(database, insert({ name: 'early' }));
  const restore = intercept('datasync', () => {
    restore();
    writeFileSync(file, readFileSync(file).fill(0, synced));
    throw systemError('EIO');
  });
  return { file, database };
}

test('a durable commit is neither answered nor visible until the file has been synced', async () => {
  const file = newSandbox().path('net.db');
  const database = await open({ file });
  const events = [];
  intercept('datasync', async (proceed) => {
    await proceed();
    events.push(`synced with [${namesIn(database)}] visible`);
  });

  await commit(database, insert({ name: 'a' }));
  events.push('answered a');
  await commit(database, insert({ name: 'b' }), { op: 'commit', durable: true });
  events.push('answered b');
  expect(events).toEqual(['answered a', 'synced with [a] visible', 'answered b']);
});

test('after a failed sync, the next commit waits until the file has been rewritten', async () => {
  const { file, database } = await beforeFailedSync();
  expect(await tryInsert(database, 'refused', DURABLE)).toBe('I/O error');
  expect(await tryInsert(database, 'promised', DURABLE)).toBeUndefined();
  expect([await namesInCopy(file), existsSync(`${file}.suspect`)]).toEqual([['early', 'promised'], false]);
});

test('while the repair fails, so does every commit, and it is tried again unasked', async () => {
  const { file, database } = await beforeFailedSync();
  const restore = intercept('write', () => Promise.reject(systemError('ENOSPC')));
  await tryInsert(database, 'refused', DURABLE);
  expect((await database.transact([insert({ name: 'not durable' })])).at(-1)).toMatchObject({
    error: 'I/O error',
    details: expect.stringMatching(/until it has been rewritten.*EIO/),
  });
  restore();
  await until(() => database.heap.logged.at(-1).includes('takes commits again'));
  await commit(database, insert({ name: 'late' }));
  expect(await namesInCopy(file)).toEqual(['early', 'late']);
});

test('a failed sync at close is repaired there', async () => {
  const { file, database } = await beforeFailedSync();
  await database.close();
  expect(await namesInCopy(file)).toEqual(['early']);
});

test('a file that could not be repaired after a failed sync is rewritten by the next start', async () => {
  const sandbox = newSandbox();
  const [file, next] = [sandbox.path('net.db'), sandbox.path('next.db')];
  const database = await open({ file });
  await commit(database, insert({ name: 'early' }));
  const restore = intercept('datasync', () => Promise.reject(systemError('EIO')));
  await tryInsert(database, 'refused', DURABLE);
  for (const suffix of ['', '.suspect']) copyFileSync(file + suffix, next + suffix);
  restore();
  const { ino } = statSync(next);
  await commit(await open({ file: next }), insert({ name: 'late' }));
  expect([statSync(next).ino === ino, await namesInCopy(next)]).toEqual([false, ['early', 'late']]);
});

test.each([
  ['a failed sync', 'x'],
  ['no failed sync, but zeros', '\0'],
])('a compaction that is under way copies no lost commit, after %s', async (_, filler) => {
  const file = newSandbox().path('net.db');
  const database = await open({ file });
  const restore = intercept('write', async (proceed) => {
    restore();
    const synced = statSync(file).size;
    await commit(database, insert({ name: 'meanwhile' }));
    writeFileSync(file, readFileSync(file).fill(filler, synced));
    if (filler === 'x') {
      const restoreSync = intercept('datasync', () => Promise.reject(systemError('EIO')));
      await tryInsert(database, 'refused', DURABLE).finally(restoreSync);
    }
    return proceed();
  });
  await expect(database.compact()).rejects.toThrow('must be rewritten');
  await commit(database, insert({ name: 'promised' }), DURABLE);
  expect(await namesInCopy(file)).toEqual(['meanwhile', 'promised']);
});

test.each([
  ['fails', systemError('EIO', 'fsync'), true],
  ['finds no descriptor', systemError('EMFILE', 'open'), false],
])('if the sync of the folder %s, the name is made durable before a commit is', async (_, error, isRewritten) => {
  const file = newSandbox().path('net.db');
  const database = await open({ file });
  const syncedInodes = [];
  intercept('sync', (proceed, handle) => {
    if (isFolder(handle) && syncedInodes.push(statSync(file).ino) === 1) throw error;
    return proceed();
  });
  await database.compact();
  await commit(database, insert({ name: 'promised' }), DURABLE);
  expect([syncedInodes.length, syncedInodes[0] !== syncedInodes[1]]).toEqual([2, isRewritten]);
});

test('a failed sync of a compaction’s new file leaves the old one in use', async () => {
  const file = newSandbox().path('net.db');
  const database = await open({ file });
  const { ino } = statSync(file);
  const restore = intercept('datasync', () => Promise.reject(systemError('EIO')));
  await expect(database.compact().finally(restore)).rejects.toThrow('EIO');
  await commit(database, insert({ name: 'promised' }), DURABLE);
  expect([statSync(file).ino, existsSync(`${file}.tmp`)]).toEqual([ino, false]);
});
