// Logging in to etcd, and changing the credentials of a cluster that is running.

import { writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Channel } from '../../dist/ovsdb/cluster/etcd/channel.js';
import { AUTHENTICATE } from '../../dist/ovsdb/cluster/etcd/messages.js';
import { Members } from '../support/etcd.js';
import { commit, errorOf, insert, NET, namesIn, newSandbox, open, waitFor } from '../support/ovsdb.js';
import { OURS, until } from '../support/processes.js';

/** Writes key.pem and cert.pem, which serves as etcd's certificate, as its clients', and as their authority's. */
function makeCertificate(sandbox) {
  const key = ['-newkey', 'rsa:2048', '-nodes', '-keyout', 'key.pem', '-out', 'cert.pem'];
  return sandbox.run('openssl', 'req', '-x509', key, '-subj', '/CN=nobody', '-addext', 'subjectAltName=IP:127.0.0.1');
}

const WITH_TLS = {
  scheme: 'https',
  flags: [
    '--cert-file=cert.pem',
    '--key-file=key.pem',
    '--trusted-ca-file=cert.pem',
    '--client-cert-auth',
    '--auth-token-ttl=1',
  ],
  login: ['--cacert=cert.pem', '--cert=cert.pem', '--key=key.pem'],
};

test('TLS and a password work, and no secret is taken from the command line or shown', async () => {
  const sandbox = newSandbox();
  await makeCertificate(sandbox);
  const guarded = await Members.start(sandbox, 1, WITH_TLS);
  const setup =
    'user add root:r; user add net:sésame; role add net; role grant-permission net --prefix readwrite /ovsdb/Net/; user grant-role net net; auth enable';
  for (const line of setup.split('; ')) await guarded.ctl(...line.split(' '));
  writeFileSync(sandbox.path('schema'), JSON.stringify(NET));
  writeFileSync(sandbox.path('password'), '\ufeffsésame\r\n');
  const flags = [
    '--create-from=schema',
    '--etcd-ca-cert=cert.pem',
    '--etcd-certificate=cert.pem',
    '--etcd-private-key=key.pem',
    '--etcd-user=net',
  ];
  const first = await guarded.serve(0, 'Net', ...flags, '--etcd-password-file=password');
  const second = await sandbox.serve(OURS, 'second', [guarded.address('Net'), ...flags], {
    CUCKOO_ETCD_PASSWORD: 'sésame',
  });
  // Until its token has expired.
  first.kill('SIGSTOP');
  await sleep(2500);
  first.kill('SIGCONT');
  const waiting = second.client.call('transact', 'Net', waitFor('a'));
  await first.client.call('transact', 'Net', insert({ name: 'a' }));
  expect(await waiting).toEqual([{}]);
  const refusals = [
    [[guarded.address('Net'), ...flags], 'authentication failed'],
    [['--etcd-user=net:wrong'], 'command line'],
    [['--etcd-password=wrong'], 'command line'],
    [[`etcd:Net:net:wrong@${guarded.addresses}`], 'etcd:NAME:HOST:PORT'],
  ];
  for (const [args, message] of refusals) {
    const { code, stderr } = await sandbox.try([...OURS, ...args], '', { CUCKOO_ETCD_PASSWORD: 'wrong' });
    expect([code, stderr, stderr.includes('wrong')]).toEqual([1, expect.stringContaining(message), false]);
  }
});

test('authentication goes on, its password changes in either order, and it goes off, and no commit fails', async () => {
  const sandbox = newSandbox();
  const members = await Members.start(sandbox, 1);
  for (const line of ['user add root:one', 'user grant-role root root']) await members.ctl(...line.split(' '));
  const passwordFile = sandbox.path('password');
  writeFileSync(passwordFile, 'one');
  const options = { file: members.address('Net'), etcd: { user: 'root', passwordFile } };
  const [writer, follower] = [await open(options), await open(options)];
  let count = 0;
  async function goesOn() {
    await commit(writer, insert({ name: `n${++count}` }));
    await until(() => namesIn(follower).length === count);
  }
  await goesOn();
  await members.ctl('auth', 'enable');
  members.login = ['--user=root:one'];
  await goesOn();

  writeFileSync(passwordFile, 'two');
  // A change to any user makes etcd refuse older tokens, so the servers log in while the file is ahead of etcd.
  await members.ctl('user', 'add', 'other:other');
  await goesOn();
  await members.setPassword('root', 'two');
  members.login = ['--user=root:two'];
  await goesOn();

  await members.setPassword('root', 'three');
  writeFileSync(passwordFile, 'three');
  members.login = ['--user=root:three'];
  await goesOn();
  await members.ctl('auth', 'disable');
  await goesOn();
});

test('a refused password is tried less and less often, and a corrected file is used without that pause', async () => {
  const sandbox = newSandbox();
  const members = await Members.start(sandbox, 1);
  for (const line of ['user add root:one', 'user grant-role root root', 'auth enable'])
    await members.ctl(...line.split(' '));
  const passwordFile = sandbox.path('password');
  writeFileSync(passwordFile, 'one');
  const database = await open({ file: members.address('Net'), etcd: { user: 'root', passwordFile } });
  const call = vi.spyOn(Channel.prototype, 'call');
  onTestFinished(() => call.mockRestore());
  members.login = ['--user=root:one'];
  await members.setPassword('root', 'two');
  const start = performance.now();
  await until(async () => {
    expect(errorOf(await database.transact([insert({})]))).toBe('cluster error');
    return database.heap.logged.some((line) => /not connected: .*authentication failed/.test(line));
  });
  const seconds = (performance.now() - start) / 1000;
  expect(call.mock.calls.filter(([method]) => method === AUTHENTICATE).length).toBeLessThan(2 + Math.log2(seconds + 1));
  writeFileSync(passwordFile, 'two');
  await until(async () => !errorOf(await database.transact([insert({})])));
});

test('certificates are read again for a new connection, and a half-written file does no harm', async () => {
  const sandbox = newSandbox();
  await makeCertificate(sandbox);
  const members = await Members.start(sandbox, 1, WITH_TLS);
  const [cert, privateKey] = [sandbox.path('cert.pem'), sandbox.path('key.pem')];
  const database = await open({ file: members.address('Net'), etcd: { caCert: cert, certificate: cert, privateKey } });
  await members.restart(async () => {
    writeFileSync(cert, '-----BEGIN');
    await until(() => database.heap.logged.some((line) => line.includes('the last good credentials')));
    await makeCertificate(sandbox);
  });
  await until(async () => !errorOf(await database.transact([insert({ name: 'after' })])));
  expect(namesIn(database)).toEqual(['after']);
});
