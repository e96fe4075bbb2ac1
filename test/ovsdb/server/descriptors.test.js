// A server that runs short of file descriptors says so, and works as before once the shortage has passed.

import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { errorOf, insert, NET, newSandbox } from '../../support/ovsdb.js';
import { Client } from '../../support/ovsdb-client.js';
import { OURS, until } from '../../support/processes.js';
import { runShortOfDescriptors } from '../../support/shortage.js';

const onLinux = test.runIf(process.platform === 'linux');

onLinux('a crowd of clients is refused by address, and leaves enough to log and to rewrite the file', async () => {
  const sandbox = newSandbox();
  writeFileSync(sandbox.path('schema'), JSON.stringify(NET));
  const { client } = await sandbox.serve(['bash', '-c', 'ulimit -n 80; exec "$@"', '-', ...OURS], 'db', [
    'db',
    '--create-from=schema',
    '--remote=ptcp:0:127.0.0.1',
    '--log-file=crowd.log',
  ]);
  const log = () => readFileSync(sandbox.path('crowd.log'), 'utf8');
  const address = `tcp:127.0.0.1:${await until(() => /on port (\d+)/.exec(log())?.[1])}`;
  const isServed = (peer) => peer.call('list_dbs').then(Boolean, () => false);
  const crowd = [];
  do crowd.push(await Client.connect(address));
  while (await isServed(crowd.at(-1)));
  await until(() => /tcp:127.0.0.1:\d+: refused on ptcp:0:127.0.0.1: too many open files/.test(log()));
  await client.call('set_db_change_aware', true);
  expect(await client.call('convert', 'Net', NET)).toEqual({});
  await Promise.all(crowd.map((peer) => peer.close()));
  const late = await until(async () => {
    const peer = await Client.connect(address);
    return (await isServed(peer)) && peer;
  });
  expect(errorOf(await late.call('transact', 'Net', insert({}), { op: 'commit', durable: true }))).toBeUndefined();
  await late.close();
});

onLinux('log lines outlast a shortage, in order, and a warning follows them', async () => {
  const sandbox = newSandbox();
  await runShortOfDescriptors(sandbox, async ({ load, heap, exhaust }) => {
    const { configureLogging, logger } = await load('bindings/diagnostics/index.js');
    const { statSync } = process.getBuiltinModule('node:fs');
    configureLogging(heap, { file: 'log', levels: ['console:off', 'PATTERN:file:%m'] });
    const release = exhaust();
    for (const word of ['one', 'two']) logger(heap, 'test').info(word);
    release();
    while (statSync('log').size === 0) await new Promise((resolve) => setTimeout(resolve, 10));
    logger(heap, 'test').info('three');
  });
  expect(readFileSync(sandbox.path('log'), 'utf8')).toMatch(/^one\ntwo\n.*too many open files\nthree\n$/);
});

onLinux('long reads return to a worker after a shortage', async () => {
  const outcome = await runShortOfDescriptors(newSandbox(), async ({ load, heap, exhaust }) => {
    const { openInstance } = await load('ovsdb/open/open-database.js');
    const { Pool } = await load('ovsdb/reads/pool.js');
    const instance = await openInstance(heap, {
      schema: { name: 'D', tables: { T: { columns: { n: { type: 'integer' } } } } },
    });
    const pool = new Pool(heap, 1);
    const readView = instance.engine.committer.reader.hold();
    let workers = 0;
    process.on('worker', (worker) => worker.once('message', () => workers++));
    const read = async () => {
      let text = '';
      for await (const bytes of pool.read(readView, { kind: 'dump' })) text += Buffer.from(bytes);
      return [Object.keys(JSON.parse(text)).length > 0, workers];
    };
    const release = exhaust();
    const during = await read();
    release();
    const later = performance.now() + 60_000;
    performance.now = () => later;
    return [during, await read()];
  });
  expect(outcome).toEqual([
    [true, 0],
    [true, 1],
  ]);
});
