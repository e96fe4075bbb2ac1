// Finds the files of the database's worker threads.

import { existsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import location from './location.js';

const OWN_PATH = /(?<=[\\/]ovsdb[\\/])reads[\\/]location\.js$/;

/**
 * Returns the path of a worker's file, given its path under ovsdb/. Throws if this code has been bundled and the
 * package is not where it was: a file of that name beside a bundle would be the application's, and must not get the
 * heap.
 */
export function workerFile(name: string): string {
  const own = location() ?? '';
  const path = own.startsWith('file:') ? fileURLToPath(own) : own;
  const file = path.replace(OWN_PATH, name);
  if (file !== path && existsSync(file)) return file;
  throw new Error(
    "shared-cuckoo has been bundled without its workers' files. Install it beside the bundle, and leave it out of the " +
      "bundle: with --external:shared-cuckoo in esbuild, or with webpack's externals",
  );
}
