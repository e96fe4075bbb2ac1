// Packs the package and installs it in an empty folder, beside copies of the programs that use it.

import { execFileSync } from 'node:child_process';
import { cpSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

export default function install({ provide }) {
  const folder = mkdtempSync(join(tmpdir(), 'shared-cuckoo-runtimes-'));
  const packed = execFileSync('npm', ['pack', '--ignore-scripts', '--silent', '--pack-destination', folder], {
    encoding: 'utf8',
  });
  const tarball = join(folder, packed.trim().split('\n').at(-1));
  writeFileSync(join(folder, 'package.json'), '{ "type": "module", "private": true }');
  execFileSync('npm', ['install', '--silent', '--ignore-scripts', '--prefer-offline', tarball], { cwd: folder });
  cpSync('test/runtimes/contract', join(folder, 'contract'), { recursive: true });
  cpSync('test/runtimes/runners', join(folder, 'runners'), { recursive: true });
  cpSync('examples', join(folder, 'examples'), { recursive: true });
  provide('folder', folder);
  provide('tarball', tarball);
  return () => rmSync(folder, { recursive: true, force: true });
}
