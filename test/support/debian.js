// Programs from Debian packages that would start services if they were installed. They are unpacked under build/.

import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const PACKAGES = [
  'openvswitch-switch',
  'openvswitch-vtep',
  'ovn-common',
  'ovn-central',
  'ovn-host',
  'etcd-server',
  'etcd-client',
  'python3-openvswitch',
  'python3-sortedcontainers',
];
const ROOT = fileURLToPath(new URL('../../build/debian', import.meta.url));
/** The file that lists the packages in the folder, so that it is unpacked again when `PACKAGES` changes. */
const LIST = 'packages.txt';

export const debian = (path) => join(ROOT, 'usr', path);

export default function unpack() {
  const list = PACKAGES.join('\n');
  if (existsSync(join(ROOT, LIST)) && readFileSync(join(ROOT, LIST), 'utf8') === list) return;
  const draft = `${ROOT}.new`;
  rmSync(draft, { recursive: true, force: true });
  mkdirSync(draft, { recursive: true });
  execFileSync('apt-get', ['download', '-qq', ...PACKAGES], { cwd: draft, stdio: ['ignore', 'ignore', 'pipe'] });
  for (const file of readdirSync(draft)) {
    execFileSync('dpkg', ['-x', file, '.'], { cwd: draft });
    rmSync(join(draft, file));
  }
  writeFileSync(join(draft, LIST), list);
  rmSync(ROOT, { recursive: true, force: true });
  renameSync(draft, ROOT);
}
