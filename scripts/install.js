// Installs the development dependencies of one folder, unless they are current. The benchmark's peers
// and the other runtimes have lock files of their own, which keeps them out of the main install.

import { execSync } from 'node:child_process';
import { statSync } from 'node:fs';
import { join } from 'node:path';

const folder = process.argv[2];
const changed = (/** @type {string} */ file) => statSync(join(folder, file), { throwIfNoEntry: false })?.mtimeMs ?? 0;
if (changed('node_modules/.package-lock.json') < changed('package-lock.json')) {
  execSync('npm ci --include=dev', { cwd: folder, stdio: 'inherit' });
}
