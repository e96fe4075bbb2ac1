// TLS and roles, with ovs-pki's certificates.

import { once } from 'node:events';
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:tls';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { formatJson } from '../../dist/ovsdb/values/json.js';
import {
  commit,
  configuring,
  errorOf,
  GUARDED,
  insert,
  mutate,
  named,
  newSandbox,
  open,
  permit,
  remove,
  select,
  serve,
  statusOf,
  update,
} from '../support/ovsdb.js';
import { Client } from '../support/ovsdb-client.js';
import { OURS, Sandbox, THEIRS, until } from '../support/processes.js';
import { runShortOfDescriptors } from '../support/shortage.js';
import { makePki } from './pki.js';

const home = new Sandbox();
let pki;
beforeAll(async () => {
  pki = await makePki(home, ['server', 'me', 'you', 'stranger']);
  const { ca } = pki.me;
  pki.weak = { key: home.path('weak.key'), cert: home.path('weak.pem'), ca };
  await home.run(
    'openssl',
    ...'req -new -newkey rsa:1024 -nodes -subj /CN=weak -keyout weak.key -out weak.req'.split(' '),
  );
  const caKey = ca.replace('cacert.pem', 'private/cakey.pem');
  await home.run('openssl', ...'x509 -req -in weak.req -out weak.pem -days 1'.split(' '), '-CA', ca, '-CAkey', caKey);
});
afterAll(() => home.close());

const flags = ({ key, cert, ca }) => ['-p', key, '-c', cert, '-C', ca];
const tlsOf = ({ key, cert, ca }, more) => ({ privateKey: key, certificate: cert, caCert: ca, ...more });

function dial(port, who, options) {
  const own = who && { key: readFileSync(who.key), cert: readFileSync(who.cert) };
  return new Client(connect({ host: '127.0.0.1', port: Number(port), rejectUnauthorized: false, ...own, ...options }));
}

/** Whether a request gets an answer. A peer that gets none must have got no byte. */
async function isServed(client) {
  let bytes = 0;
  client.socket.on('data', ({ length }) => {
    bytes += length;
  });
  const names = await client.call('list_dbs').catch(() => {});
  expect(bytes > 0).toBe(Boolean(names));
  await client.close();
  return Boolean(names);
}

async function listening(tls) {
  const { server } = await serve(await open(), { remotes: ['ptcp:0:127.0.0.1', 'pssl:0:127.0.0.1'], tls });
  return server.addresses[1].split(':')[2];
}

test.each(['TLSv1.2', 'TLSv1.3'])(
  'under %s, only a peer with a certificate from the CA is served',
  async (maxVersion) => {
    const port = await listening(tlsOf(pki.server));
    const peers = [pki.me, pki.stranger, undefined].map((who) => isServed(dial(port, who, { maxVersion })));
    expect(await Promise.all([...peers, Client.connect(`tcp:127.0.0.1:${port}`).then(isServed)])).toEqual([
      true,
      false,
      false,
      false,
    ]);
  },
);

test('with no CA anyone is served, and while one is to be bootstrapped, nobody', async () => {
  expect(await isServed(dial(await listening(tlsOf(pki.server, { caCert: 'none' }))))).toBe(true);
  const port = await listening(tlsOf(pki.server, { caCert: undefined, bootstrapCaCert: home.path('never.pem') }));
  expect(await isServed(dial(port, pki.me))).toBe(false);
});

test('protocols and ciphers are those given, and wrong settings are named', async () => {
  const ciphers = 'ECDHE-RSA-AES128-GCM-SHA256';
  const port = await listening(tlsOf(pki.server, { protocols: 'tlsv1.2', ciphers }));
  const offers = [{}, { minVersion: 'TLSv1.3' }, { ciphers: 'ECDHE-RSA-AES256-GCM-SHA384' }];
  expect(await Promise.all(offers.map((offer) => isServed(dial(port, pki.me, offer))))).toEqual([true, false, false]);
  const faults = [
    [{ protocols: 'SSLv3' }, '"SSLv3"'],
    [{ protocols: 'TLSv1.2-' }, '"TLSv1.2-"'],
    [{ protocols: 'TLSv1.2', ciphers: 'TLS_AES_128_GCM_SHA256' }, 'suit none'],
    [tlsOf(pki.weak), 'lower @SECLEVEL'],
    [{ ciphers: 'NOTHING' }, 'NOTHING'],
    [{ privateKey: pki.me.key }, 'do not work together'],
    [{ caCert: pki.me.key }, 'no certificate'],
    [{ caCert: undefined }, 'CA certificate'],
  ];
  for (const [more, message] of faults) await expect(listening(tlsOf(pki.server, more))).rejects.toThrow(message);
});

const LAX = 'ALL:@SECLEVEL=0';
const OLD = { maxVersion: 'TLSv1.2' };
const DHE = 'DHE-RSA-AES256-GCM-SHA384';

test.each([
  [undefined, 'weak', OLD, false],
  [undefined, 'weak', {}, false],
  ['HIGH', 'weak', OLD, false],
  ['HIGH:@SECLEVEL=1', 'weak', OLD, true],
  ['DEFAULT:@SECLEVEL=2', 'me', OLD, true],
  ['HIGH:!TLS_AES_128_GCM_SHA256', 'me', {}, true],
  ['HIGH, !aNULL !kRSA;@STRENGTH', 'me', OLD, true],
  ['ECDHE+AESGCM:NOTHING', 'me', OLD, true],
  [DHE, 'me', {}, true],
])(
  'with the ciphers %s, both servers treat the key %s, offering %j, alike',
  async (ciphers, who, offer, isAdmitted) => {
    const sandbox = newSandbox();
    for (const [name, command] of Object.entries({ ours: OURS, theirs: THEIRS })) {
      const more = [...flags(pki.server), ...(ciphers ? [`--ssl-ciphers=${ciphers}`] : [])];
      const { port } = await guarded(command, sandbox, name, more);
      expect(await isServed(dial(port, pki[who], { ciphers: LAX, ...offer })), name).toBe(isAdmitted);
    }
  },
);

test.each([
  [{ protocols: 'TLSv1.2+' }, ['TLSv1.2', 'TLSv1.3']],
  [{ protocols: 'tlsv1.3+' }, ['TLSv1.3']],
  [{ protocols: 'TLSv1.1-TLSv1.2', ciphers: 'HIGH:@SECLEVEL=0' }, ['TLSv1.1', 'TLSv1.2']],
  [{ protocols: 'TLSv1.1,TLSv1.2', ciphers: '@SECLEVEL=0:HIGH' }, ['TLSv1.1', 'TLSv1.2']],
  [{ ciphers: 'TLS_AES_128_GCM_SHA256' }, ['TLSv1.3']],
  [{ ciphers: DHE }, ['TLSv1.2', 'TLSv1.3']],
  [{ ciphers: '!aNULL' }, ['TLSv1.2', 'TLSv1.3']],
])('the settings %j allow %j', async (settings, allowed) => {
  const port = await listening(tlsOf(pki.server, settings));
  for (const version of ['TLSv1.1', 'TLSv1.2', 'TLSv1.3']) {
    const peer = dial(port, pki.me, { minVersion: version, maxVersion: version, ciphers: LAX });
    expect(await isServed(peer), version).toBe(allowed.includes(version));
  }
});

test('a suite of TLS 1.3 can be excluded', async () => {
  const port = await listening(tlsOf(pki.server, { ciphers: 'HIGH:!TLS_AES_128_GCM_SHA256' }));
  const offers = ['TLS_AES_128_GCM_SHA256', 'TLS_AES_256_GCM_SHA384'];
  expect(await Promise.all(offers.map((ciphers) => isServed(dial(port, pki.me, { ciphers }))))).toEqual([false, true]);
});

test('a weak key is refused in both directions, and the log names the peer', async () => {
  const [key, cert] = [pki.weak.key, pki.weak.cert].map((path) => readFileSync(path));
  const weak = createServer({ key, cert, ciphers: LAX });
  await once(weak.listen(0, '127.0.0.1'), 'listening');
  const target = `ssl:127.0.0.1:${weak.address().port}`;
  const database = await open();
  const remotes = ['ptcp:0:127.0.0.1', 'pssl:0:127.0.0.1', target];
  const { server } = await serve(database, { remotes, tls: tlsOf(pki.server) });
  const { socket } = dial(server.addresses[1].split(':')[2], pki.weak, { ciphers: LAX });
  await once(socket, 'connect');
  const lineOf = (peer) => until(() => database.heap.logged.find((line) => line.startsWith(`${peer}: `)));
  expect(await lineOf(`ssl:127.0.0.1:${socket.localPort}`)).toMatch('too weak');
  expect(await lineOf(target)).toMatch('too weak');
  weak.close();
});

test('settings that could not be read for lack of a descriptor are read for the next peer', async () => {
  const scene = async ({ load, exhaust, data: [before, after] }) => {
    const { Tls } = await load('ovsdb/transport/tls.js');
    let options = before;
    const tls = new Tls(() => options, { err() {} });
    const keyInUse = () => String(tls.check().context.key);
    keyInUse();
    options = after;
    const release = exhaust();
    const during = keyInUse();
    release();
    return [during, keyInUse()];
  };
  const owners = [pki.server, pki.me];
  expect(
    await runShortOfDescriptors(
      newSandbox(),
      scene,
      owners.map((owner) => tlsOf(owner)),
    ),
  ).toEqual(owners.map(({ key }) => readFileSync(key, 'utf8')));
});

test('keys from the database are awaited, and a replaced CA counts for the next peer', async () => {
  const sandbox = newSandbox();
  const database = await open({ schema: GUARDED });
  const tls = { privateKey: 'db:Net,Root,key', certificate: 'db:Net,Root,cert', caCert: 'db:Net,Root,ca' };
  await serve(database, { remotes: ['ptcp:0:127.0.0.1', 'db:Net,Root,remotes'], tls });
  const target = 'pssl:0:127.0.0.1';
  await commit(database, configuring([{ target }]));
  expect(await until(() => statusOf(database, target).last_error)).toMatch('needs a private key');
  copyFileSync(pki.me.ca, sandbox.path('ca.pem'));
  await commit(database, {
    op: 'update',
    table: 'Root',
    where: [],
    row: { key: pki.server.key, cert: pki.server.cert, ca: sandbox.path('ca.pem') },
  });
  const port = await until(() => statusOf(database, target).bound_port);
  expect(await sandbox.run('ovsdb-client', flags(pki.me), 'list-dbs', `ssl:127.0.0.1:${port}`)).toContain('Net');
  const useKey = (key) => commit(database, { op: 'update', table: 'Root', where: [], row: { key } });
  await useKey(pki.you.key);
  expect([await isServed(dial(port, pki.me)), database.heap.logged.at(-1)]).toEqual([
    true,
    expect.stringContaining('last good'),
  ]);
  await useKey(pki.server.key);
  copyFileSync(pki.stranger.ca, sandbox.path('ca.pem'));
  expect([await isServed(dial(port, pki.me)), await isServed(dial(port, pki.stranger))]).toEqual([false, true]);
});

/** A server with a role on its TLS remote. */
async function guarded(command, sandbox, name, more = flags(pki.server)) {
  writeFileSync(sandbox.path('schema'), JSON.stringify(GUARDED));
  await sandbox.run('ovsdb-tool', 'create', `${name}.db`, 'schema');
  const rules = permit('agent', {
    Item: { authorization: new Set(['name', 'options:owner']), insert_delete: true, update: 'n' },
  });
  const rows = [
    ...configuring([{ target: 'pssl:0:127.0.0.1', role: 'agent' }]),
    ...rules,
    insert({ name: pki.you.id }),
  ];
  await sandbox.run('ovsdb-tool', 'transact', `${name}.db`, formatJson(['Net', ...rows]));
  const server = await sandbox.serve(command, name, [`${name}.db`, '--remote=db:Net,Root,remotes', ...more]);
  const status = async () =>
    (await server.client.call('transact', 'Net', { op: 'select', table: 'Remote', where: [] }))[0].rows[0].status[1];
  return Object.assign(server, { port: await until(async () => new Map(await status()).get('bound_port')) });
}

test('roles allow and refuse what they do on the real server', async () => {
  const sandbox = newSandbox();
  const [me, you] = [named(pki.me.id), named(pki.you.id)];
  const steps = [
    [insert({ name: pki.me.id }), undefined],
    [insert({ name: 'me' }), 'permission error'],
    [insert({ name: 'x', options: new Map([['owner', pki.me.id]]) }), undefined],
    [update(me, { n: 1 }), undefined],
    [update(me, { real: 1 }), 'permission error'],
    [mutate(you, ['n', '+=', 1]), 'permission error'],
    [remove(you), 'permission error'],
    [{ op: 'delete', table: 'RBAC_Role', where: [false] }, 'permission error'],
    [select(), undefined],
    [remove(me), undefined],
  ];
  for (const [name, command] of Object.entries({ ours: OURS, theirs: THEIRS })) {
    const client = dial((await guarded(command, sandbox, name)).port, pki.me);
    for (const [operation, error] of steps)
      expect(errorOf(await client.call('transact', 'Net', operation)), `${name} ${formatJson(operation)}`).toBe(error);
    expect(await client.refusal('convert', 'Net', GUARDED)).toBe('permission error');
  }
});

test('a role’s client that need show no certificate cannot write, whatever it shows', async () => {
  const { port } = await guarded(OURS, newSandbox(), 'ours', flags({ ...pki.server, ca: 'none' }));
  expect(errorOf(await dial(port, pki.you).call('transact', 'Net', remove()))).toBe('permission error');
});

test.each([
  ['ours', 'theirs'],
  ['theirs', 'ours'],
])('%s bootstraps its CA from %s, and then replicates by TLS', async (...names) => {
  const sandbox = newSandbox();
  const [backup, active] = names.map((name) => (name === 'ours' ? OURS : THEIRS));
  const { port } = await guarded(active, sandbox, 'a', [...flags(pki.server), `--peer-ca-cert=${pki.server.ca}`]);
  await sandbox.run('ovsdb-tool', 'create', 'b.db', 'schema');
  const { client } = await sandbox.serve(backup, 'b', [
    'b.db',
    '-p',
    pki.me.key,
    '-c',
    pki.me.cert,
    '--bootstrap-ca-cert=ca.pem',
    `--sync-from=ssl:127.0.0.1:${port}`,
  ]);
  await until(async () => (await client.call('transact', 'Net', select()))[0].rows.length);
  expect(readFileSync(pki.server.ca, 'utf8')).toContain(readFileSync(sandbox.path('ca.pem'), 'utf8'));
});

test('an outgoing remote tells a server of another CA nothing', async () => {
  const impostor = createServer(
    { key: readFileSync(pki.stranger.key), cert: readFileSync(pki.stranger.cert) },
    (socket) => new Client(socket).call('list_dbs').then(expect.unreachable, () => {}),
  );
  await once(impostor.listen(0, '127.0.0.1'), 'listening');
  const database = await open();
  await serve(database, {
    remotes: ['ptcp:0:127.0.0.1', `ssl:127.0.0.1:${impostor.address().port}`],
    tls: tlsOf(pki.server),
  });
  expect(await until(() => database.heap.logged.find((line) => line.includes('trying again')))).toMatch('certificate');
  impostor.close();
});

test('`ciphersuites` chooses the suites of TLS 1.3, and leaves TLS 1.2 alone', async () => {
  const port = await listening(tlsOf(pki.server, { ciphersuites: 'TLS_AES_128_GCM_SHA256' }));
  const offers = [{ ciphers: 'TLS_AES_128_GCM_SHA256' }, { ciphers: 'TLS_AES_256_GCM_SHA384' }, OLD];
  expect(await Promise.all(offers.map((offer) => isServed(dial(port, pki.me, offer))))).toEqual([true, false, true]);
  await expect(listening(tlsOf(pki.server, { ciphersuites: 'TLS_NOTHING' }))).rejects.toThrow('TLS_NOTHING');
});

test('an outgoing connection indicates `--ssl-server-name`', async () => {
  const peer = createServer({ key: readFileSync(pki.server.key), cert: readFileSync(pki.server.cert) }).listen(
    0,
    '127.0.0.1',
  );
  await once(peer, 'listening');
  const relay = `relay:Net:ssl:127.0.0.1:${peer.address().port}`;
  newSandbox().start([...OURS, relay, ...flags(pki.me), '--ssl-server-name=sb.example', '--unixctl=none']);
  const [socket] = await once(peer, 'secureConnection');
  socket.destroy();
  peer.close();
  expect(socket.servername).toBe('sb.example');
});
