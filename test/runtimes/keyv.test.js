// The store under both of Keyv's major versions: Keyv's own suite, batches, and the types.

import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { SharedHeap } from 'shared-cuckoo';
import { cache, keyvStore } from 'shared-cuckoo/cache';
import * as vitest from 'vitest';
import { folder, run } from './support.js';
import { inTools, Keyv5, Keyv6, keyvIteratorTests, keyvTestSuite } from './tools/index.js';

const { describe, expect, test } = vitest;
const heap = SharedHeap.create();
let caches = 0;
const newCache = (limits) => cache(heap, `c${caches++}`, { key: 'string', value: 'string', max: 1e6, ...limits });

/** The suite is written for Keyv 5. Keyv 6 itself gives an array where this case expects a boolean, whatever the store. */
const CHANGED_IN_KEYV_6 = ['.deleteMany([keys]) with nonexistent keys resolves to false'];

describe.each([
  [5, Keyv5, 'keyv', []],
  [6, Keyv6, 'keyv6', CHANGED_IN_KEYV_6],
])('Keyv %d', (version, Keyv, packageName, changed) => {
  describe('@keyv/test-suite', () => {
    const shared = newCache();
    // A case that no longer applies must fail, so that the list above cannot hide one that does.
    const it = (name, body) => (changed.includes(name) ? test.fails : test)(name, body);
    for (const suite of [keyvTestSuite, keyvIteratorTests]) suite({ ...vitest, it }, Keyv, () => keyvStore(shared));
  });

  function newKeyv(limits) {
    const keyv = new Keyv(keyvStore(newCache(limits)));
    const errors = [];
    keyv.on('error', (error) => errors.push(error));
    return { keyv, errors };
  }

  test('batches say what happened to each key, and a value that is too large leaves no old one', async () => {
    const { keyv, errors } = newKeyv({ maxBytes: 4096 });
    const huge = 'x'.repeat(5000);
    for (const key of ['single', 'huge']) await keyv.set(key, 'old');
    const entries = Object.entries({ a: 1, huge, b: 2 }).map(([key, value]) => ({ key, value }));
    expect([await keyv.setMany(entries), await keyv.set('single', huge)]).toEqual([[true, false, true], false]);
    expect(await keyv.getMany(['a', 'huge', 'b', 'single'])).toEqual([1, undefined, 2, undefined]);
    expect(errors).toEqual([expect.any(RangeError), expect.any(RangeError)]);
    expect(await keyv.deleteMany(['a', 'absent'])).toEqual(version === 5 ? false : [true, false]);
    expect(await keyv.deleteMany(['b'])).toEqual(version === 5 ? true : [true]);
  });

  test('a long iteration lets the event loop turn', async () => {
    const { keyv } = newKeyv();
    await keyv.setMany(Array.from({ length: 100_000 }, (_, n) => ({ key: `${n}`, value: n })));
    const signal = AbortSignal.timeout(0);
    let count = 0;
    for await (const _ of keyv.iterator()) if (++count && signal.aborted) break;
    expect(count).toBeLessThan(100_000);
  });

  test('its types accept the store', () => {
    const project = join(folder, `keyv-${version}`);
    mkdirSync(join(project, 'node_modules'), { recursive: true });
    symlinkSync(inTools(packageName), join(project, 'node_modules/keyv'), 'junction');
    const source = `
      import { Keyv } from 'keyv';
      import { SharedHeap } from 'shared-cuckoo';
      import { cache, keyvStore } from 'shared-cuckoo/cache';
      const shared = cache(SharedHeap.create(), 'c', { key: 'string', value: 'string', max: 1 });
      export const count: number | undefined = await new Keyv<number>(keyvStore(shared), { namespace: 'a' }).get('k');
      export const keyv = new Keyv({ store: keyvStore(shared), ttl: 5 });`;
    writeFileSync(join(project, 'main.ts'), source);
    const compilerOptions = {
      strict: true,
      noEmit: true,
      target: 'es2022',
      module: 'nodenext',
      types: ['node'],
      typeRoots: [resolve('node_modules/@types')],
    };
    writeFileSync(join(project, 'tsconfig.json'), JSON.stringify({ compilerOptions, files: ['main.ts'] }));
    expect(run(process.execPath, [resolve('node_modules/typescript/bin/tsc')], project)).toBe('');
  });
});
