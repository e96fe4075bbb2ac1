// Keys and certificates from ovs-pki, which has two authorities.

import { X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';

/** For each name: `key`, `cert`, `ca` and the common name `id`. The name `stranger` is of the other authority. */
export async function makePki(sandbox, names) {
  const pki = (...args) =>
    sandbox.run('ovs-pki', `--dir=${sandbox.path('pki')}`, `--log=${sandbox.path('pki.log')}`, '--batch', ...args);
  await pki('init');
  const all = {};
  for (const name of names) {
    const authority = name === 'stranger' ? 'controller' : 'switch';
    await pki('req+sign', name, authority);
    const cert = sandbox.path(`${name}-cert.pem`);
    const id = /^CN=(.*)$/m.exec(new X509Certificate(readFileSync(cert)).subject)[1];
    all[name] = {
      key: sandbox.path(`${name}-privkey.pem`),
      cert,
      ca: sandbox.path(`pki/${authority}ca/cacert.pem`),
      id,
    };
  }
  return all;
}
