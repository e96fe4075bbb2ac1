#!/usr/bin/env node
// The `cuckoo-ovsdb` command.

import process from 'node:process';
import { parseArgs } from 'node:util';
import { serveControl } from '../../bindings/control/index.js';
import { commands } from '../../bindings/diagnostics/index.js';
import { SharedHeap } from '../../bindings/entrypoints/index.js';
import { type OpenDatabase, openDatabase, serveOvsdb } from '../index.js';
import { parseSize } from './size.js';

const OPTIONS = {
  remote: { type: 'string', multiple: true },
  unixctl: { type: 'string' },
  'create-from': { type: 'string' },
  'max-memory': { type: 'string', default: '4G' },
  threads: { type: 'string' },
} as const;

async function main(): Promise<void> {
  const { values, positionals } = parseArgs({ options: OPTIONS, allowPositionals: true });
  const heap = SharedHeap.create({ maxBytes: parseSize(values['max-memory']) });
  const threads = values.threads === undefined ? undefined : Number(values.threads);
  const databases: OpenDatabase[] = [];
  for (const file of positionals)
    databases.push(await openDatabase(heap, { file, schema: values['create-from'], threads }));
  const server = await serveOvsdb(heap, { databases, remotes: values.remote ?? [], threads });
  commands(heap).register(
    'ovsdb-server/compact',
    async () => void (await Promise.all(databases.map((one) => one.compact()))),
  );
  await serveControl(heap, { path: values.unixctl });
  process.once('SIGTERM', () => server.close().then(() => Promise.all(databases.map((one) => one.close()))));
}

await main().catch((error) => {
  process.stderr.write(`cuckoo-ovsdb: ${error.message}\n`);
  process.exit(1);
});
