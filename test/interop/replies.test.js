import { spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { commands, configureLogging, coverage, stopwatch } from 'shared-cuckoo/diagnostics';
import { expect, test } from 'vitest';
import { nested, trickyJson, unescapeValue } from '../jsonrpc/support.js';
import { exchange, execute, request, serve } from '../support/control.js';
import { seed } from '../support/random.js';

const ODD = 'a\0b\ud800c\udc00';
const SPELT = 'a\ufffd0000b\ufffdd800c\ufffddc00';

/** Why Open vSwitch's parser refuses this text, if it does. Its ovs-appctl may be too old to ask for JSON. */
function refusal(folder, json) {
  const file = join(folder, 'reply.json');
  writeFileSync(file, json);
  const { stderr } = spawnSync('ovsdb-tool', ['schema-name', file], { encoding: 'utf8', maxBuffer: 2 ** 28 });
  // What is JSON goes on to be refused as a schema.
  return stderr.includes('as ovsdb schema') ? undefined : stderr;
}

async function setUp() {
  const { heap, server, folder } = await serve();
  const accepted = (reply) => {
    expect(refusal(folder, reply)).toBeUndefined();
    return JSON.parse(reply);
  };
  const ask = async (name, ...args) => {
    const replies = await exchange(server.path, request('set-options', ['--format', 'json']) + request(name, args));
    return accepted(replies.slice(replies.indexOf('}') + 1));
  };
  return { heap, path: server.path, folder, accepted, ask };
}

test('the parser refuses what we respell', async () => {
  const { folder } = await setUp();
  for (const json of ['["\\u0000"]', '{"\\ud800":1}', '[5e-324]', '[1e309]', '[0e9999999999]', nested(1001)])
    expect(refusal(folder, json), json).toContain('could not be read as JSON');
  expect(refusal(folder, nested(1000))).toBeUndefined();
});

test('a map’s contents are accepted, and can be told from their spelling', async () => {
  const { heap, ask } = await setUp();
  const values = [{ [ODD]: [ODD, 5e-324] }, ...fc.sample(trickyJson, { seed, numRuns: 3000 })];
  const map = heap.map('m', { key: 'string', value: 'json' });
  for (const [n, value] of values.entries()) map.set(`${n}${ODD}`, value);
  const rows = unescapeValue((await ask('map/dump', 'm')).result);
  expect(new Map(rows.map(({ key, value }) => [key, value]))).toEqual(new Map(map));
  expect((await ask('map/get', 'm', `0${ODD}`)).result).toEqual({
    key: `0${SPELT}`,
    value: { [SPELT]: [SPELT, 5e-324] },
  });

  heap.map('f', { key: 'f64', value: 'f64' }).set(5e-324, -2.225073858507201e-308);
  const row = { key: 5e-324, value: -2.225073858507201e-308 };
  expect([(await ask('map/dump', 'f')).result, (await ask('map/get', 'f', '5e-324')).result]).toEqual([[row], row]);
});

test.each([997, 998, 999, 1500])('a value that is nested %d deep is accepted', async (depth) => {
  const { heap, ask } = await setUp();
  heap.map('m', { key: 'u32', value: 'json' }).set(1, JSON.parse(nested(depth)));
  for (const row of [(await ask('map/dump', 'm')).result[0], (await ask('map/get', 'm', '1')).result])
    expect(JSON.stringify(unescapeValue(row.value))).toBe(nested(depth));
});

test('names, descriptions, an application’s replies, errors and ids are accepted', async () => {
  const { heap, path, accepted, ask } = await setUp();
  heap.map(ODD, { key: 'string', value: 'string' }).set(ODD, ODD);
  heap.refMap('r', { key: 'string', value: 'string', init: String, format: () => ODD }).ref(ODD);
  heap.mutex(`${ODD}!`).lock();
  coverage(heap, ODD).inc();
  stopwatch(heap, ODD).record(5e-324);
  configureLogging(heap, { levels: `PATTERN:file:${ODD}` });
  commands(heap).register('text', () => ODD);
  commands(heap).register('both', () => ({ text: ODD, json: { [ODD]: 1e-310 } }));
  commands(heap).register('throws', () => Promise.reject(new Error(ODD)));
  commands(heap).register('nan', () => ({ text: '', json: Number.NaN }));
  for (const [name, ...args] of [
    ['heap/list'],
    ['heap/threads'],
    ['map/show', ODD],
    ['map/dump', ODD],
    ['refmap/show', 'r'],
    ['coverage/show'],
    ['stopwatch/show'],
    ['stopwatch/reset'],
    ['vlog/list-pattern'],
    ['text'],
    ['both'],
    ['throws'],
  ]) {
    expect(JSON.stringify(await ask(name, ...args)), name).toContain(SPELT);
    accepted(await exchange(path, request(name, args)));
  }
  expect((await ask('nan')).result).toBe('');
  for (const name of ['version', 'throws']) {
    const { id } = accepted(await exchange(path, request(name, [], [ODD, 5e-324])));
    expect(id).toEqual([SPELT, 5e-324]);
  }
  expect(await execute('ovs-appctl', ['-t', path, 'text'])).toEqual({ status: 0, stdout: `${SPELT}\n`, stderr: '' });
  expect(await execute('ovs-appctl', ['-t', path, 'throws'])).toMatchObject({
    status: 2,
    stderr: expect.stringContaining(`${SPELT}\n`),
  });
});
