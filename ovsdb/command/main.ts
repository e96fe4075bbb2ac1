#!/usr/bin/env node
// The entry point of the `cuckoo-ovsdb` command. Depending on the options, this process prints the help or the version,
// starts a detached copy of itself, supervises a copy of itself, or runs the server.

import { createRequire } from 'node:module';
import process from 'node:process';
import { help } from './help.js';
import { parseOptions } from './options.js';
import { detach, monitor, report, takeLaunchInfo } from './supervisor.js';

const launchInfo = takeLaunchInfo();
// Without a listener, SIGUSR1 would make Node open its debugger, to which any local user can connect.
process.on('SIGUSR1', () => {});

/** Resolves once the text has been written, so that `process.exit` does not cut it off. */
const print = (stream: NodeJS.WriteStream, text: string): Promise<unknown> =>
  new Promise((resolve) => stream.write(text, resolve));

/** The text for `--version`. It comes from the library's `version` control command, which needs a heap. */
async function version(): Promise<string> {
  const { SharedHeap } = await import('../../bindings/entrypoints/index.js');
  const { commands, configureLogging } = await import('../../bindings/diagnostics/index.js');
  const heap = SharedHeap.create({ maxBytes: 2 ** 20 });
  configureLogging(heap, { program: 'cuckoo-ovsdb' });
  return commands(heap).run('version');
}

/**
 * Loads the server's code. `require` reads one file at a time, whereas `import` opens dozens at once, which fails under
 * a low limit on descriptors.
 */
async function loadServer(): Promise<typeof import('./run.js')> {
  return process.features.require_module ? createRequire(import.meta.url)('./run.js') : import('./run.js');
}

/** Resolves with the process's exit code. */
async function main(): Promise<number> {
  const options = parseOptions(process.argv.slice(2));
  const { flags } = options;
  if (flags.has('help') || flags.has('version')) {
    await print(process.stdout, flags.has('help') ? help() : await version());
    return 0;
  }
  if (options.typescriptOf !== undefined) {
    await print(process.stdout, (await import('./print-typescript.js')).typescriptOf(options.typescriptOf));
    return 0;
  }
  if (flags.has('detach') && !launchInfo.isDetached) return detach();
  if (flags.has('monitor') && !launchInfo.isMonitored)
    return monitor(launchInfo, flags.has('detach') && !flags.has('no-chdir'));
  // The server's code is imported only here, so that a process which just detaches or supervises does not load it.
  return (await loadServer()).run(options, launchInfo);
}

process.exit(
  await main().catch(async (error) => {
    // A detached process has no console, so the process that started it prints the error.
    const line = `cuckoo-ovsdb: ${error.message}`;
    await (launchInfo.isDetached ? report({ line }) : print(process.stderr, `${line}\n`));
    return 1;
  }),
);
