// Programs from Debian packages that would start services if they were installed. They are unpacked under build/.

import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const PACKAGES = [
  'openvswitch-switch',
  'openvswitch-vtep',
  'ovn-common',
  'ovn-central',
  'etcd-server',
  'etcd-client',
  'python3-openvswitch',
  'python3-sortedcontainers',
];
const ROOT = fileURLToPath(new URL('../../build/debian', import.meta.url));

export const debian = (path) => join(ROOT, 'usr', path);

export default function unpack() {
  if (existsSync(ROOT)) return;
  const draft = `${ROOT}.new`;
  rmSync(draft, { recursive: true, force: true });
  mkdirSync(draft, { recursive: true });
  execFileSync('apt-get', ['download', '-qq', ...PACKAGES], { cwd: draft, stdio: ['ignore', 'ignore', 'pipe'] });
  for (const file of readdirSync(draft)) {
    execFileSync('dpkg', ['-x', file, '.'], { cwd: draft });
    rmSync(join(draft, file));
  }
  renameSync(draft, ROOT);
}
