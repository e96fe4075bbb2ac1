// No request ends a server that has a small JavaScript heap, or keeps it from answering others. `npm run stress` tries
// many more shapes, and compares their processor times.

import { expect, test } from 'vitest';
import { newSandbox } from '../../support/ovsdb.js';
import { CappedServer } from '../../support/ovsdb-costs.js';
import { drawShape } from '../../support/ovsdb-shapes.js';
import { until } from '../../support/processes.js';
import { randomInts, seed } from '../../support/random.js';

const onLinux = test.runIf(process.platform === 'linux');
const start = () => CappedServer.start(newSandbox(), 64);

onLinux('a message that would fill the heap once parsed costs only its own connection', async () => {
  const server = await start();
  for (const kind of ['numeric names beside exact numbers', 'deep arrays', 'empty objects']) {
    expect((await server.try(`${kind} in list_dbs`, 50_000)).answered).toBe(1);
    expect((await server.try(`${kind} in list_dbs`, 5_000_000)).answered).toBe(0);
  }
  await until(() => /unix#\d+: a connection was dropped: clients may hold 12 MiB/.test(server.log));
  // This message takes two thirds of the budget, so it must not be counted twice while it is answered.
  expect((await server.try('empty objects in echo', 280_000)).answered).toBe(1);
});

onLinux.each([
  ['true clauses in a wait', 400_000, true],
  ['a value that is selected many times beside an assert', 300_000, true],
  ['a long string in echo', 3_000_000, false],
  ['a message without an end', 300_000, false],
])('a crowd cannot fill the heap with %s', async (name, bytes, reads) => {
  await (await start()).try(name, bytes, { clients: 16, reads });
});

onLinux('conditions count by what they hold, which may be far more than their text', async () => {
  const server = await start();
  for (const relation of ['==', '!='])
    expect((await server.try(`monitors with ${relation} and a set of subnormal reals`, 200_000)).answered).toBe(0);
});

onLinux('random shapes leave the server answering', async () => {
  const [server, random] = [await start(), randomInts(seed)];
  for (let round = 0; round < 12; round++) await server.try(drawShape(random), 20_000 + random(80_000));
});
