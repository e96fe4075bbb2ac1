import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';

const PORTABLE = ['scheduling', 'values', 'rows', 'transactions', 'engine', 'monitors', 'embedded'];
const LAYERS = [...PORTABLE, 'reads', 'standalone', 'cluster', 'open', 'transport', 'client', 'server', 'command'];
const LIBRARY =
  /^bindings\/(entrypoints\/(api|index)|(diagnostics|control|sift|trim)\/index|(jsonrpc|native)\/\w+)\.js$/;

const importsUnder = (folder) =>
  readdirSync(folder, { recursive: true })
    .filter((name) => name.endsWith('.ts'))
    .flatMap((name) =>
      Array.from(readFileSync(join(folder, name), 'utf8').matchAll(/from '(.*)';$/gm), ([, to]) => [
        join(folder, name),
        to.startsWith('.') ? join(folder, name, '..', to) : to,
      ]),
    );

test('each layer of the database imports only those below it, and of the library only its entries', () => {
  const imports = importsUnder('ovsdb').filter(([from]) => from.split('/').length > 2);
  const layerOf = (path) => LAYERS.indexOf(path.split('/')[1]);
  const isAllowed = (from, to) => {
    if (to === 'pbf') return from.startsWith('ovsdb/cluster/etcd/');
    if (to.startsWith('node:') || to.startsWith('bindings/native/')) return layerOf(from) >= PORTABLE.length;
    return to.startsWith('ovsdb/') ? layerOf(to) <= layerOf(from) : LIBRARY.test(to);
  };
  expect(imports.length).toBeGreaterThan(100);
  expect(imports.filter(([from, to]) => !isAllowed(from, to))).toEqual([]);
});

test('the library imports nothing of the database', () => {
  expect(importsUnder('bindings').filter(([, to]) => to.startsWith('ovsdb/'))).toEqual([]);
});
