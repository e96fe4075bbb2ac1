// What one call, or the rest of the program, might leave behind for the next call.

import { spawnSync } from 'node:child_process';
import { addExtension, pack } from 'msgpackr';
import * as entry from 'shared-cuckoo/structured';
import { expect, test } from 'vitest';
import { newHeap } from '../support/heaps.js';
import { spawn } from '../support/workers.js';
import { expectKept, openMap } from './support.js';

function printedBy(flags, body) {
  const source = `
    import { SharedHeap } from 'shared-cuckoo';
    import { structured } from 'shared-cuckoo/structured';
    const map = SharedHeap.create().map('m', { key: 'u32', value: structured });
    ${body}`;
  const { stdout, stderr } = spawnSync(process.execPath, [...flags, '--input-type=module', '-e', source], {
    encoding: 'utf8',
  });
  return stdout + stderr;
}

test('the entry exports one name', () => {
  expect(Object.keys(entry)).toEqual(['structured']);
  expect(Object.keys(entry.structured)).toEqual(['name', 'encode', 'decode']);
});

test('the application’s own msgpackr neither changes values nor is changed', () => {
  const theirs = pack('theirs');
  const copy = [...theirs];
  addExtension({ Class: Uint8Array, type: 0, write: () => 'changed', read: () => 'changed' });
  expectKept(openMap(newHeap()), { absent: undefined, bytes: Uint8Array.of(1) });
  pack('more');
  expect([...theirs]).toEqual(copy);
});

test('a frozen or extended Object.prototype changes nothing', () => {
  const body = `
    Object.defineProperty(Object.prototype, 'trap', { set() {}, enumerable: true });
    Object.freeze(Object.prototype);
    const value = { toString: 1, trap: 2, plain: {} };
    for (const copy of [map.set(1, value).get(1), structured.decode(structured.encode(value))])
      console.log(JSON.stringify(copy));`;
  expect(printedBy([], body)).toBe('{"toString":1,"trap":2,"plain":{}}\n'.repeat(2));
});

test('no memory is kept after a huge value', () => {
  const body = `
    const used = () => (gc(), gc(), process.memoryUsage().arrayBuffers);
    const before = used();
    const steps = [() => map.set(1, [new Uint8Array(2 ** 24)]), () => map.get(1)];
    console.log(steps.map((step) => ((() => void step())(), used() - before < 2 ** 20)).join());`;
  expect(printedBy(['--expose-gc'], body)).toBe('true,true\n');
});

test('stack overflows at every depth of a write and a read leave the next calls sound', async () => {
  async function overflow({ heap, load, assert }) {
    const { structured } = await load('shared-cuckoo/structured');
    const map = heap.map('m', { key: 'u32', value: structured });
    const value = { list: [[[{ at: new Date(1), text: 'é'.repeat(70) }]]], bytes: Uint8Array.of(1) };
    map.set(1, value);
    const failures = [0, 0];
    const results = [];
    for (const [index, call] of [() => map.set(1, value) && value, () => map.get(1)].entries()) {
      let successes = 0;
      const dive = () => {
        try {
          dive();
        } catch {}
        if (successes >= 20) return;
        failures[index]++;
        results[results.length] = call();
        failures[index]--;
        successes++;
      };
      dive();
    }
    for (const result of [...results, map.get(1)]) assert.deepEqual(result, value);
    return [map.compareAndSet(1, value, 0), ...failures.map((count) => count > 0)];
  }
  expect(await spawn(newHeap(), overflow).result).toEqual([true, true, true]);
});
