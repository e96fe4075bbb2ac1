#!/usr/bin/env node

// The `cuckooctl` program. It runs one command in a process that serves a control socket, which may be a program that
// has called `serveControl` or an Open vSwitch daemon.

import { once } from 'node:events';
import { existsSync, readdirSync } from 'node:fs';
import { connect } from 'node:net';
import process from 'node:process';
import { getSystemErrorMap, parseArgs } from 'node:util';
import { checkRunDirectory, pidfileOf, readPid, runDirectory, socketOf } from '../control/rundir.js';
import version from '../diagnostics/version.js';
import { MAX_NESTING } from '../jsonrpc/escaping.js';
import type { Message } from '../jsonrpc/message.js';
import { JsonRpcStream } from '../jsonrpc/stream.js';

const HELP = `Usage: cuckooctl -t TARGET [OPTION]... COMMAND [ARGUMENT]...
Runs a command in a process that has called serveControl, or in an Open vSwitch daemon.

  -t, --target TARGET     a server's name, or its socket's path, starting with /
  -T, --timeout SECONDS   give up after that long; 0, the default, waits for ever
  -f, --format FORMAT     text (the default) or json
      --pretty            indent the JSON
  -h, --help              show this
  -V, --version           show the version

Options end at the command's name. Try:
  list-commands           all that the target understands
  heap/list               its shared objects
  heap/threads            its threads, and what they hold
  stopwatch/show          timings
  coverage/show           counters and their rates
  vlog/set MODULE:dbg     more logging, in every thread

A name is looked up in ${runDirectory()}; set OVS_RUNDIR for another folder.
Exit status: 0 for success, 1 for a usage or connection failure, 2 for an error reply.
`;

const OPTIONS = {
  target: { type: 'string', short: 't' },
  timeout: { type: 'string', short: 'T', default: '0' },
  format: { type: 'string', short: 'f', default: 'text' },
  pretty: { type: 'boolean' },
  help: { type: 'boolean', short: 'h' },
  version: { type: 'boolean', short: 'V' },
} as const;

/** A reply may be nearly as long as V8's longest string. Only `--timeout` limits how long it may take. */
const LIMITS = { maxBytes: 2 ** 29 - 64, maxDepth: MAX_NESTING, stallMs: 0 };
const MAX_TIMER_MS = 2 ** 31 - 1;

/** The system's description of a failed system call, or else the error's message. */
function reasonOf(error: unknown): string {
  const { errno = 0, message } = error as NodeJS.ErrnoException;
  return getSystemErrorMap().get(errno)?.[1] ?? message;
}

function describeKnownNames(): string {
  const files = existsSync(runDirectory()) ? readdirSync(runDirectory()) : [];
  const names = files.filter((file) => file.endsWith('.pid')).map((file) => file.slice(0, -'.pid'.length));
  return names.length > 0 ? `the names there are ${names.join(', ')}` : 'no server has a name there';
}

/** Returns the socket's path for a target: the target itself if it is a path, or else by way of the name's pidfile. */
function socketFor(target: string): string {
  if (target.startsWith('/') || target.startsWith('\\\\')) return target;
  if (target.includes('/')) throw new Error(`the target "${target}" is neither a name nor a path that starts with /`);
  checkRunDirectory();
  const pidfile = pidfileOf(target);
  if (!existsSync(pidfile))
    throw new Error(`no target "${target}": ${pidfile} does not exist, and ${describeKnownNames()}`);
  const pid = readPid(pidfile);
  if (pid === undefined) throw new Error(`${pidfile} does not hold a process id`);
  return socketOf(target, pid);
}

const withNewline = (text: string): string => (text === '' || text.endsWith('\n') ? text : `${text}\n`);

/** Returns the exit status, or throws for a usage or connection failure. */
async function main(args: string[]): Promise<number> {
  // Options end at the command's name. A first, lenient parse finds that, so that the command's arguments may start
  // with a dash.
  const { tokens } = parseArgs({ args, options: OPTIONS, strict: false, tokens: true });
  const commandAt = tokens.find(({ kind }) => kind === 'positional')?.index ?? args.length;
  const { values } = parseArgs({ args: args.slice(0, commandAt), options: OPTIONS });
  const [command, ...params] = args.slice(commandAt);
  const { target, timeout = '0', pretty } = values;
  const format = values.format?.toLowerCase();
  if (values.help || values.version) {
    process.stdout.write(values.help ? HELP : `cuckooctl (shared-cuckoo) ${version}\n`);
    return 0;
  }
  if (format !== 'text' && format !== 'json')
    throw new Error(`the format must be text or json, not "${values.format}"`);
  if (pretty && format !== 'json') throw new Error('--pretty needs --format json');
  if (!/^\d+(\.\d+)?$/.test(timeout)) throw new Error(`the timeout must be a number of seconds, not "${timeout}"`);
  if (command === undefined) throw new Error('a command is required (use --help for help)');
  if (!target)
    throw new Error(
      `a target is required: pass -t with a path, or a name from ${runDirectory()}; ${describeKnownNames()}`,
    );

  const path = socketFor(target);
  const socket = connect(path);
  const stream = new JsonRpcStream(socket, LIMITS);
  if (Number(timeout) > 0) {
    setTimeout(
      () => socket.destroy(new Error(`no reply within ${timeout} s`)),
      Math.min(1000 * Number(timeout), MAX_TIMER_MS),
    ).unref();
  }
  await once(socket, 'connect').catch((error) => {
    throw new Error(`cannot connect to "${path}" (${reasonOf(error)})`);
  });

  const messages = stream.messages();
  async function call(method: string, params: string[]): Promise<Message & { type: 'reply' }> {
    try {
      const id = await stream.request(method, params);
      for (let next = await messages.next(); !next.done; next = await messages.next()) {
        if (next.value.type === 'reply' && next.value.id === id) return next.value;
      }
      throw new Error('the server closed the connection without a reply');
    } catch (error) {
      throw new Error(`${target}: ${reasonOf(error)}`);
    }
  }

  try {
    const refusal = format === 'json' ? await call('set-options', ['--format', 'json']) : undefined;
    const { result, error } = refusal?.error ? refusal : await call(command, params);
    if (error !== null) {
      const verdict = refusal?.error ? 'server does not support JSON output' : 'server returned an error';
      process.stderr.write(
        `${withNewline(typeof error === 'string' ? error : JSON.stringify(error))}cuckooctl: ${target}: ${verdict}\n`,
      );
      return 2;
    }
    const isText = format === 'text' && typeof result === 'string';
    process.stdout.write(withNewline(isText ? result : JSON.stringify(result, undefined, pretty ? 2 : undefined)));
    return 0;
  } finally {
    socket.destroy();
  }
}

// A reader such as `head` may close the pipe early, which is not a failure.
process.stdout.on('error', (error: NodeJS.ErrnoException) => process.exit(error.code === 'EPIPE' ? 0 : 1));
process.exitCode = await main(process.argv.slice(2)).catch((error) => {
  process.stderr.write(`cuckooctl: ${error.message.split('\n')[0]}\n`);
  return 1;
});
