// Inactivity probes drop a frozen peer and keep a slow one. The sockets are real, and the probes' timers are not.

import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { prepareDelivery, sampleDelivery } from '../../../dist/ovsdb/transport/delivery.js';
import { InactivityProbe } from '../../../dist/ovsdb/transport/inactivity-probe.js';
import { useFakeTimers } from '../../support/clock.js';
import { insert, newSandbox, open, serve } from '../../support/ovsdb.js';
import { until } from '../../support/processes.js';

const INTERVAL_MS = 5000;

async function passInterval() {
  vi.advanceTimersByTime(INTERVAL_MS);
  for (let turn = 0; turn < 3; turn++) await new Promise(setImmediate);
}

/** A probed socket, and its `peer`, which reads only when it is told to. `events` has what the probe has done. */
async function probed(transport) {
  const address = transport === 'unix' ? { path: newSandbox().path('sock') } : { host: '127.0.0.1', port: 0 };
  const server = createServer();
  await once(server.listen(address), 'listening');
  const peer = connect({ ...address, port: server.address().port }).pause();
  const [socket] = await once(server, 'connection');
  onTestFinished(() => {
    for (const end of [socket, peer]) end.destroy();
    server.close();
  });
  prepareDelivery();
  if (process.platform === 'linux') await until(() => sampleDelivery(socket).length === 2);
  useFakeTimers('setTimeout', 'clearTimeout');
  const events = [];
  const connection = {
    isHoldingPeerUp: false,
    sendProbe: () => events.push('probe'),
    drop() {
      events.push('drop');
      probe.intervalMs = 0;
    },
  };
  const probe = new InactivityProbe(socket, connection);
  probe.intervalMs = INTERVAL_MS;
  return { socket, peer, connection, events };
}

describe.each(['tcp', 'unix'])('on %s', (transport) => {
  test('a silent peer is probed, and dropped unless it sends something', async () => {
    const { socket, peer, events } = await probed(transport);
    await passInterval();
    peer.write(' ');
    await once(socket, 'data');
    await passInterval();
    await passInterval();
    expect(events).toEqual(['probe', 'probe']);
    await passInterval();
    expect(events).toEqual(['probe', 'probe', 'drop']);
  });

  test('a peer is kept while this side holds it up', async () => {
    const { connection, events } = await probed(transport);
    connection.isHoldingPeerUp = true;
    for (let round = 0; round < 20; round++) await passInterval();
    expect(events).toEqual(['probe']);
  });

  test('a frozen peer is dropped although more output, in any alphabet, is queued for it', async () => {
    const { socket, events } = await probed(transport);
    socket.write(Buffer.alloc(2 ** 24));
    for (let round = 0; round < 100; round++) {
      socket.write('é');
      await passInterval();
    }
    expect(events).toEqual(['probe', 'drop']);
  });

  test.runIf(process.platform === 'linux')('a peer that reads slowly is kept until it stops', async () => {
    const { socket, peer, events } = await probed(transport);
    socket.cork();
    for (let piece = 0; piece < 512; piece++) socket.write(Buffer.alloc(2 ** 16));
    socket.uncork();
    for (let round = 0; round < 20; round++) {
      // The peer reads until the system's count shows it, which is long before Node's one large write has ended.
      const delivered = () => sampleDelivery(socket)[1].delivered;
      await passInterval();
      for (const before = delivered(); delivered() <= before; ) {
        if (!peer.read()) await new Promise(setImmediate);
      }
    }
    expect(events).toEqual(['probe']);
    for (let round = 0; round < 100; round++) await passInterval();
    expect(events).toEqual(['probe', 'drop']);
  });
});

test('a frozen client with a reply due and one more request sent loses its lock', async () => {
  const database = await open();
  const { client: standby, connect: connectClient } = await serve(database);
  await standby.call('echo');
  useFakeTimers('setTimeout', 'clearTimeout');
  const frozen = await connectClient();
  for (const client of [frozen, standby]) await client.call('lock', 'a');
  await frozen.call('monitor', 'Net', 0, { Item: {} });
  frozen.socket.pause();
  frozen.write({ id: 'a', method: 'transact', params: ['Net', insert({ note: 'x'.repeat(12e6) })] });
  frozen.write({ id: 'b', method: 'echo', params: [] });
  await until(() => database.read((view) => view.table('Item').size));
  for (let round = 0; round < 100; round++) await passInterval();
  expect(await standby.news()).toEqual([['locked', 'a']]);
  expect(database.heap.logged).toContainEqual(
    expect.stringContaining(`tcp:127.0.0.1:${frozen.socket.localPort}: a connection was dropped: no response`),
  );
});
