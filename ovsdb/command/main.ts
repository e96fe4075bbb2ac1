#!/usr/bin/env node
// The `cuckoo-ovsdb` command.

import process from 'node:process';
import { help } from './help.js';
import { parseOptions } from './options.js';
import { detach, monitor, report, takeLaunchInfo } from './supervisor.js';

const launchInfo = takeLaunchInfo();
// Node would open its debugger to every local user.
process.on('SIGUSR1', () => {});

const print = (stream: NodeJS.WriteStream, text: string): Promise<unknown> =>
  new Promise((resolve) => stream.write(text, resolve));

async function version(): Promise<string> {
  const { SharedHeap } = await import('../../bindings/entrypoints/index.js');
  const { commands, configureLogging } = await import('../../bindings/diagnostics/index.js');
  const heap = SharedHeap.create({ maxBytes: 2 ** 20 });
  configureLogging(heap, { program: 'cuckoo-ovsdb' });
  return commands(heap).run('version');
}

async function main(): Promise<number> {
  const options = parseOptions(process.argv.slice(2));
  const { flags } = options;
  if (flags.has('help') || flags.has('version')) {
    await print(process.stdout, flags.has('help') ? help() : await version());
    return 0;
  }
  if (flags.has('detach') && !launchInfo.isDetached) return detach();
  if (flags.has('monitor') && !launchInfo.isMonitored)
    return monitor(launchInfo, flags.has('detach') && !flags.has('no-chdir'));
  // Only the process that serves loads the database.
  return (await import('./run.js')).run(options, launchInfo);
}

process.exit(
  await main().catch(async (error) => {
    const line = `cuckoo-ovsdb: ${error.message}`;
    await (launchInfo.isDetached ? report({ line }) : print(process.stderr, `${line}\n`));
    return 1;
  }),
);
