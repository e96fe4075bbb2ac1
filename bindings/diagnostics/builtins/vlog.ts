// The built-in commands vlog/*, which show and change the logging of all threads.

import { show } from '../../errors/arguments.js';
import { DESTINATIONS, levelIn, UNLIMITED, wordIn } from '../levels.js';
import { Logging } from '../logging.js';
import type { CommandReply, Commands } from '../registry.js';
import type { Scope } from '../scope.js';
import { SYSLOG_PREFIX } from '../syslog.js';
import { columns } from './text.js';

/** Each argument costs a walk over the heap's objects, and one request must not hold up the event loop for long. */
const MAX_ARGS = 64;

export function registerVlog(commands: Commands, scope: Scope): void {
  const logging = scope.part(Logging);
  const { modules } = logging;
  const words = (): [string, number][] => modules.all().map(([name, word]) => [name, word.load32()]);
  const levels = (): unknown =>
    Object.fromEntries(
      words().map(([name, word]) => [
        name,
        {
          ...Object.fromEntries(DESTINATIONS.map((each) => [each, levelIn(word, each)])),
          rateLimit: !(word & UNLIMITED),
        },
      ]),
    );

  commands.register('vlog/list', () => {
    const lines = words().map(([name, word]) => {
      const cells = DESTINATIONS.map((each) => levelIn(word, each).toUpperCase().padStart(4)).join('       ');
      return `${name.padEnd(16)}  ${cells}${word & UNLIMITED ? '    (rate limiting disabled)' : ''}\n`;
    });
    const head = '                 console    syslog    file\n                 -------    ------    ------\n';
    return { text: head + lines.join(''), json: levels() };
  });

  commands.register('vlog/list-pattern', () => {
    const { patterns } = logging.settings;
    const rows = DESTINATIONS.map((each) => [
      each.toUpperCase(),
      each === 'syslog' ? SYSLOG_PREFIX : 'none',
      patterns[each],
    ]);
    return { text: columns([['', 'prefix', 'format'], ['', '------', '------'], ...rows]), json: patterns };
  });

  const usage = '{spec | PATTERN:destination:pattern | FACILITY:name}...';
  commands.register('vlog/set', { usage, maxArgs: MAX_ARGS }, (specs) => {
    logging.apply((specs.length > 0 ? specs : ['']).map((spec) => logging.parse(spec, false)));
    return { text: '', json: levels() };
  });

  for (const [name, closed] of [
    ['vlog/close', true],
    ['vlog/reopen', false],
  ] as const) {
    commands.register(name, () => {
      // With no log file configured, vlog/close succeeds and does nothing, while vlog/reopen is an error.
      if (!closed || logging.settings.file !== null) logging.setFileClosed(closed);
      return { text: '', json: { file: logging.settings.file, open: !closed } };
    });
  }

  const limit =
    (set: number) =>
    (names: string[]): CommandReply => {
      const unknown = names.find((name) => !wordIn(['any'], name) && !modules.has(name));
      if (unknown !== undefined) throw new Error(`unknown module ${show(unknown)}`);
      const all = names.length === 0 || names.some((name) => wordIn(['any'], name));
      for (const name of all ? [undefined] : names) modules.change([UNLIMITED, set], name);
      return { text: '', json: levels() };
    };
  commands.register('vlog/enable-rate-limit', { usage: '[MODULE]...', maxArgs: MAX_ARGS }, limit(0));
  commands.register('vlog/disable-rate-limit', { usage: '[MODULE]...', maxArgs: MAX_ARGS }, limit(UNLIMITED));
}
